"""The errors and the warning that ltpfloq raises."""

from __future__ import annotations

import inspect
import os
import warnings
from pathlib import Path
from typing import Any


class LTPError(Exception):
    """The base of every error of ltpfloq. Under MPI, every rank raises it."""


class InputError(LTPError, ValueError):
    """An argument or a file is wrong. The message names it and says what was found."""


class ConvergenceError(LTPError):
    """An iteration failed. ``modes`` holds the modes that did converge, if it looked for any."""

    def __init__(self, message: str, modes: Any = None) -> None:
        super().__init__(message)
        self.modes = modes


class AccuracyWarning(UserWarning):
    """A result may be less accurate, or less complete, than was asked."""


def warn(message: str) -> None:
    """Issue an AccuracyWarning at the first caller outside the package."""
    package = f"{Path(__file__).parent}{os.sep}"
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
