"""The joblib workers that a job's own code starts, as scikit-learn's `n_jobs` does."""

from collections.abc import Iterator
from contextlib import contextmanager

from joblib.externals.loky import reusable_executor


@contextmanager
def own_joblib_workers() -> Iterator[None]:
    """End them with the block. joblib would keep them for the next job, with this one's directory and run."""
    try:
        yield
    finally:
        if (executor := reusable_executor._executor) is not None:
            end = getattr(executor, "terminate", executor.shutdown)  # The first also deletes its folders.
            end(kill_workers=True)
