"""Import an OpenDSS model. OpenDSS itself parses it, and computes each element's impedance."""
