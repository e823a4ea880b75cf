"""The feeder model and its linear algebra. Only `importers` touches files."""
