"""Accuracy, speed and footprint, measured beside the peers. docs/figures.md holds the results."""
