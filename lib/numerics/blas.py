"""Studies run on one BLAS thread, since a product's last digits depend on how many threads share it."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Enter it in the thread that starts the work: OpenBLAS has one limit for the whole process."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be limited)

    with threadpool_limits(1, user_api="blas"):
        yield
