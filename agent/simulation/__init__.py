"""A simulated feeder, meter and broker, for the demo, for practice and for tests."""
