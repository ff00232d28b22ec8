import os

# Set before NumPy loads: on small matrices BLAS threads only fight the parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A bug should fail a test with its traceback, and not pass as an inconclusive result.
os.environ["ROBUSTCTL_DEBUG"] = "1"
