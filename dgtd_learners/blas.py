"""When BLAS should keep to one thread."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # the controller sees only libraries that are loaded

    return ThreadpoolController().select(user_api="blas")


def few_threads(n_features: int, n_columns: int) -> AbstractContextManager[object]:
    """A block in which BLAS keeps to one thread, unless the matrices are large.

    Its idle threads spin between our many small solves, and slow everything else down.
    """
    too_small_for_threads = n_features * max(n_features, n_columns) < 256
    return nullcontext() if too_small_for_threads or n_features > 1000 else _blas().limit(limits=1)
