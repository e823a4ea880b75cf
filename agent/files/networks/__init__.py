"""Readers that turn files into a `Network`."""
