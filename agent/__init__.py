"""feederlens: state estimation for low-voltage feeders."""

import os

__version__ = "0.1.0"

# The matrices are small, and idle BLAS threads spin on a Pi. This must run before numpy is imported.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
