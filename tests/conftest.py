import gc
import os

# The suite runs on two workers; extra threads only slow small matrices and networks down.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# With torch loaded, each full collection scans millions of objects; by default they come far too often.
gc.set_threshold(50_000, 20, 20)
