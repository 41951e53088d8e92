"""Linearisations from OpenFAST and FAST v8: one ``.lin`` file for each azimuth."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io.lin_text import LinText
from ltpfloq.io.turbine import Linearisation


def read_openfast(paths: list[Path]) -> list[Linearisation]:
    """Read the files of one operating point, in any order."""
    points = []
    first: tuple[Path, list[str], float] | None = None
    for path in paths:
        file = LinText(path)
        points.append(_linearisation(file))
        states = _descriptions(file, "continuous states", len(points[-1].matrices["A"]))
        wind = file.number("Wind Speed:", 0.0)
        first = first or (path, states, wind)
        if states != first[1]:
            raise InputError(f"{path} and {first[0]} differ in their states")
        if not math.isclose(wind, first[2], rel_tol=0.02):
            raise InputError(
                f"the wind speed is {first[2]:g} in {first[0]} and {wind:g} in {path}: "
                "these are not one operating point"
            )
    return points


def _linearisation(file: LinText) -> Linearisation:
    n, inputs, outputs = (
        file.count(f"Number of {what}:") for what in ("continuous states", "inputs", "outputs")
    )
    if n == 0:
        raise InputError(f"{file.path} has no continuous states")
    if file.count("Number of discrete states:", 0):
        raise InputError(f"{file.path} has discrete states, which a continuous system cannot hold")
    shapes = {"A": (n, n), "B": (n, inputs), "C": (outputs, n), "D": (outputs, inputs)}
    return Linearisation(
        str(file.path),
        math.degrees(file.number("Azimuth:") % (2 * math.pi)),
        file.number("Rotor Speed:"),
        {name: _matrix(file, name, shape) for name, shape in shapes.items() if 0 not in shape},
        _descriptions(file, "inputs", inputs) or None,
        _descriptions(file, "outputs", outputs) or None,
    )


def _matrix(file: LinText, name: str, shape: tuple[int, int]) -> NDArray[Any]:
    start = file.find(rf"{name}: ?\S+ x ")
    if start is None:
        raise InputError(f"{file.path} is truncated or damaged: it has no matrix {name}")
    if file.lines[start].replace(" ", "") != f"{name}:{shape[0]}x{shape[1]}":
        raise InputError(f"{file.where(start)}: the heading gives {name} the shape {shape}")
    rows = range(start + 1, start + 1 + shape[0])
    return np.array([file.row(file.line(j, name).split(), j, shape[1], name) for j in rows])


def _descriptions(file: LinText, what: str, count: int) -> list[str]:
    """The last column of a table. Which columns precede it depends on the version."""
    if count == 0:
        return []
    start = file.find(f"Order of {what}:")
    if start is None:
        raise InputError(f"{file.path} is truncated or damaged: it has no table of its {what}")
    heading = file.line(start + 1, f"the table of {what}")
    before = r"\d+ (?:\S+, )*\S+ "
    before += "[TF] " if "Rotating" in heading else ""
    before += r"\d+ " if "Derivative" in heading else ""
    names = []
    for j in range(start + 3, start + 3 + count):
        match = re.match(before, file.line(j, f"the table of {what}"))
        if match is None:
            raise InputError(f"{file.where(j)}: expected a row of the table of {what}")
        names.append(file.lines[j][match.end() :])
    return names
