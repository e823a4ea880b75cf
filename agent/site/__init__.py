"""The site file, and the parts that are built from it."""
