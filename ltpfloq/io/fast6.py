"""Linearisations from FAST v6 and v7: one ``.lin`` file with a table for each azimuth.

Bars divide a table into blocks, each headed like ``A - State``. The model is of first order
(A, B, Bd), or of second (M, C, K, F, Fd, with outputs DspC and VelC).
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.lin_text import LinText
from ltpfloq.io.text import number_at
from ltpfloq.io.turbine import Linearisation, channel_name

Blocks = dict[str, NDArray[Any]]


def read_fast6(path: Path) -> list[Linearisation]:
    """Read every azimuth. The inputs are the controls, then the wind disturbances."""
    file = LinText(path)
    steps = file.count(r"Number of equally-\w+ azimuth steps, NAzimStep")
    order = file.count("Order of linearized model, MdlOrder")
    freedoms = file.count(r"Number of active \(enabled\) DOFs")
    controls = file.count("Number of control inputs, NInputs")
    winds = file.count("Number of input wind disturbances, NDisturbs")
    outputs = file.count("Number of output measurements")
    limits.require_at_most(steps, limits.MAX_SNAPSHOTS, f"{path}: the number of azimuths")
    if order not in (1, 2) or freedoms == 0 or steps == 0:
        raise InputError(f"{path} claims order {order}, {freedoms} DOFs and {steps} azimuths")
    if order == 1:
        rows, state_widths = 2 * freedoms, {"A": 2 * freedoms, "B": controls, "Bd": winds}
        output_widths = {"C": 2 * freedoms, "D": controls, "Dd": winds}
    else:
        rows, state_widths = freedoms, dict.fromkeys("MCK", freedoms) | {"F": controls, "Fd": winds}
        output_widths = {"DspC": freedoms, "VelC": freedoms, "D": controls, "Dd": winds}
    input_names = _names(file, "Control Inputs", controls) + _names(file, "Input Wind", winds)
    names = (input_names or None, _names(file, "Output Measurements", outputs) or None)
    speed = _speed(file)
    points = []
    for index, line in enumerate(file.lines):
        if match := re.match(r"-+ Azimuth = ?(\S+) deg", line):
            azimuth = number_at(match[1], file.where(index))
            state = _table(file, index + 1, rows, state_widths)
            output = _table(file, index + 3 + rows, outputs, output_widths)
            matrices = _first_order(state, output)
            points.append(Linearisation(file.where(index), azimuth, speed, matrices, *names))
    if len(points) != steps:
        raise InputError(
            f"{path} is truncated or damaged: it has {len(points)} of {steps} azimuths"
        )
    return points


def _speed(file: LinText) -> float:
    speed = file.number(r"Azimuth-average rotor speed, RotSpeed \(rad/s\)", 0.0)
    period = file.number(r"Period of steady state solution \(sec\)", 0.0)
    return speed or (2 * math.pi / period if period > 0 else 0.0)


def _names(file: LinText, what: str, count: int) -> list[str]:
    start = file.find(f"Order of {what}")
    if count and start is None:
        raise InputError(f"{file.path} is truncated or damaged: it has no 'Order of {what}'")
    return [channel_name(file.line((start or 0) + 1 + j, "its heading")) for j in range(count)]


def _table(file: LinText, start: int, rows: int, widths: dict[str, int]) -> Blocks:
    """The blocks of a table, whose two lines of heading begin at ``start``."""
    blocks = {name: np.zeros((rows, 0 if rows else width)) for name, width in widths.items()}
    if rows == 0:
        return blocks
    titles = [title.split(" - ")[0].strip() for title in file.line(start, "a table").split("|")]
    lines = range(start + 2, start + 2 + rows)
    cells = [file.line(j, "a table").split("|") for j in lines]
    for j, row in zip(lines, cells, strict=True):
        if len(row) != len(titles):
            cut = "; the file is truncated" if j == len(file.lines) - 1 else ""
            raise InputError(f"{file.where(j)}: a row has {len(row)} of {len(titles)} blocks{cut}")
    for name in (name for name, width in widths.items() if width):
        if name not in titles:
            raise InputError(f"{file.where(start)}: expected the heading of the matrix {name}")
        words = (row[titles.index(name)].split() for row in cells)
        values = [file.row(row, j, widths[name], name) for j, row in zip(lines, words, strict=True)]
        blocks[name] = np.array(values)
    return blocks


def _first_order(state: Blocks, output: Blocks) -> Blocks:
    D = np.hstack([output["D"], output["Dd"]])
    if "A" in state:
        return {
            "A": state["A"],
            "B": np.hstack([state["B"], state["Bd"]]),
            "C": output["C"],
            "D": D,
        }
    unit, zero = np.eye(len(state["M"])), np.zeros_like(state["M"])
    forces = np.hstack([state["F"], state["Fd"]])
    return {
        "A": np.block([[zero, unit], [-state["K"], -state["C"]]]),
        "E": np.block([[unit, zero], [zero, state["M"]]]),
        "B": np.vstack([np.zeros_like(forces), forces]),
        "C": np.hstack([output["DspC"], output["VelC"]]),
        "D": D,
    }
