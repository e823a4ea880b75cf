"""Name lasting faults of meters, sensors and the network by one test of hypotheses. `odds.py` has the test."""
