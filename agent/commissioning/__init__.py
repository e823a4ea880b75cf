"""Checks for the person who installs a gateway."""
