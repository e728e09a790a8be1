"""Settings for the whole suite."""

import os

# Parallel workers already fill the cores, and BLAS's own threads would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
