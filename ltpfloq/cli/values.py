"""The types of the options' values. Each refuses a bad one before any work starts."""

import argparse
import cmath
import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
MOST_POINTS = 10_000_000


def _checked(
    read: Callable[[str], T], accept: Callable[[T], bool], wanted: str
) -> Callable[[str], T]:
    def convert(text: str) -> T:
        try:
            value = read(text)
            if accept(value):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, found {text!r}")

    return convert


count = _checked(int, lambda value: value >= 1, "a whole number of at least 1")
whole = _checked(int, lambda value: value >= 0, "a whole number of at least 0")
points = _checked(int, lambda value: 2 <= value <= MOST_POINTS, f"from 2 to {MOST_POINTS:,}")
real = _checked(float, math.isfinite, "a finite number")
positive = _checked(float, lambda value: 0 < value < math.inf, "a positive number")
fraction = _checked(float, lambda value: 0 < value < 1, "a number between 0 and 1")
shift = _checked(
    lambda text: complex(text.replace("i", "j")), cmath.isfinite, "a number such as -0.1+2i"
)
harmonics = _checked(
    lambda text: text if text == "auto" else int(text),
    lambda value: isinstance(value, str) or value >= 0,
    "'auto' or a whole number",
)
grid = _checked(
    lambda text: tuple(int(length) for length in text.replace("x", ",").split(",")),
    lambda value: len(value) <= 3 and min(value) >= 1,
    "one to three lengths such as 100x80",
)
renaming = _checked(
    lambda text: text.partition("="), lambda value: all(value[:2]), "ROLE=VARIABLE, such as E=M"
)
