"""The `feederlens` process. What only a process may do is done here, before numpy is imported."""

import gc
import os
import sys

from agent.cli import main


def start() -> int:
    # The matrices are small, and idle BLAS threads spin on a Pi.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if sys.argv[1:2] in (["run"], ["subarea"]):
        # The services never import the office's tools. sqlite-utils would import pandas wherever it is installed.
        sys.modules["pandas"] = None  # type: ignore[assignment]
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # it would search every installed package for them
    else:
        gc.set_threshold(50_000)  # a file's rows are many short-lived objects, and searching them for cycles is slow
    return main()


if __name__ == "__main__":
    sys.exit(start())
