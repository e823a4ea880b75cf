"""The published method, kept for comparison: an ACKF in every layer, with yesterday as pseudo data."""
