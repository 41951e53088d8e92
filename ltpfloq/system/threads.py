"""One BLAS thread a rank, unless the user has chosen a number."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_P = ParamSpec("_P")
_T = TypeVar("_T")
_CHOICES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


@functools.cache
def _controller() -> Any:
    return ThreadpoolController()


def one_blas_thread(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Limit BLAS to one thread during the call: idle threads spin on the other ranks' cores."""

    @functools.wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if any(os.environ.get(name) for name in _CHOICES):
            return function(*args, **kwargs)
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
