"""Accuracy, speed and footprint, measured beside the peers. docs/figures.md holds the results."""

import os

# As the `feederlens` command does. The peers run on one thread too.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
