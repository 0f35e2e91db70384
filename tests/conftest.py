import gc
import os

import pytest

# The suite runs on two workers; extra threads only slow small matrices and networks down.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# With torch loaded, each full collection scans millions of objects; by default they come far too often.
gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True, scope="session")
def keep_compiled_loops():
    """The suite builds hundreds of plants, which would push the shared ones out of the compiler's store."""
    from pcbf_gym.model import compiler  # not before the thread count is set

    compiler._MOST_KEPT = 10_000
