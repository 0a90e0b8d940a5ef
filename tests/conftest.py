import os

# Before NumPy loads: BLAS threads that spin while other test workers run make everything slower.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
