"""Records and smart meters in, better records out."""
