"""Speed and memory, beside every peer: `python -m benchmarks`."""

import os

# Before NumPy loads, and for every process started from here: one core means one core.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
