"""The errors and the warning that ltpfloq raises."""

from __future__ import annotations

import inspect
import os
import re
import warnings
from pathlib import Path
from typing import Any

_PETSC_ERR_MEM = 55
# SuperLU returns the bytes that it wanted, and SciPy takes an overflow of those for a bad argument.
_NO_MEMORY = re.compile(
    r"malloc fails|not enough memory|out of memory|gstrf was called with invalid", re.IGNORECASE
)


class LTPError(Exception):
    """The base of every error of ltpfloq. Under MPI, every rank raises it."""


class InputError(LTPError, ValueError):
    """An argument or a file is wrong. The message names it and says what was found."""


class ConvergenceError(LTPError):
    """An iteration failed. ``modes`` holds the modes that did converge, if it looked for any."""

    def __init__(self, message: str, modes: Any = None) -> None:
        super().__init__(message)
        self.modes = modes


class MemoryLimitError(ConvergenceError):
    """Something does not fit in memory. The message says what, and what to try."""


class AllocationError(MemoryLimitError):
    """A library ran out of memory, and no caller has yet said what the memory was for."""


def is_out_of_memory(error: BaseException) -> bool:
    """Say whether this is NumPy's, SuperLU's or PETSc's way of running out of memory."""
    if isinstance(error, MemoryError | AllocationError):
        return True
    if isinstance(error, LTPError) or not isinstance(error, RuntimeError | SystemError):
        return False
    return getattr(error, "ierr", None) == _PETSC_ERR_MEM or bool(_NO_MEMORY.search(str(error)))


class AccuracyWarning(UserWarning):
    """A result may be less accurate, or less complete, than was asked."""


def warn(message: str) -> None:
    """Issue an AccuracyWarning at the first caller outside the package."""
    package = f"{Path(__file__).parent}{os.sep}"
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
