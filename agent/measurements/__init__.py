"""Readings from meters and sensors: what they observe, and how far they can be trusted."""
