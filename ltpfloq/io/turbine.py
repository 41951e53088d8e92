"""A wind turbine linearised at several rotor azimuths, whichever file it came from."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.description import Description, snapshots
from ltpfloq.io.stored_matrix import as_matrices, as_matrix
from ltpfloq.io.variables import Variable, Variables, find

# Twelve even azimuths resolve harmonics up to five times a revolution.
_WIDEST_GAP = 360 / 12 + 1
# Degrees. The files print an azimuth to about a hundredth of a degree.
_SAME_AZIMUTH = 0.02


@dataclass(frozen=True)
class Linearisation:
    """The matrices at one azimuth (degrees), and the rotor speed there (rad/s)."""

    label: str
    azimuth: float
    speed: float
    matrices: dict[str, NDArray[Any]]
    input_names: list[str] | None = None
    output_names: list[str] | None = None


def channel_name(description: str) -> str:
    """A channel's name and unit from a line such as ``Column 1 = pitch  (rad)  0.2 op``."""
    name = re.sub(r"^\s*(Column|Row)\s*\d+\s*=", "", description)
    return " ".join(re.sub(r"(: See selected .*|\s\S+\s+op\s*)$", "", name).split())


def describe_turbine(points: list[Linearisation], source: str) -> Description:
    """One revolution as one period, with time zero at azimuth zero."""
    limits.require_at_most(len(points), limits.MAX_SNAPSHOTS, f"{source}: the number of azimuths")
    first = points[0]
    for point in points:
        if _channels(point) != _channels(first):
            raise InputError(f"{point.label} and {first.label} differ in their states or channels")
    doubts: list[str] = []
    speed = _speed(points, doubts)
    points = _distinct(points)
    if speed == 0 and len(points) > 1:
        raise InputError(f"{source} has several azimuths of a parked rotor: load one at a time")
    angles = np.array([point.azimuth % 360 for point in points])
    even = angles[0] + 360 * np.arange(len(angles)) / len(angles)
    angles = even if np.abs(angles - even).max() < _SAME_AZIMUTH else angles
    gap = np.diff(angles, append=angles[0] + 360).max()
    if speed != 0 and gap > _WIDEST_GAP:
        doubts.append(
            f"{source} has too few azimuths to resolve the period: {len(points)}, up to {gap:.0f} "
            "degrees apart. The exponents may be far off; linearise at 12 or more even azimuths"
        )
    times = np.radians(angles * np.sign(speed) % 360) / (abs(speed) or 1.0)
    order = np.argsort(times)
    forms = {}
    for role in first.matrices:
        matrices = [
            as_matrix(points[j].matrices[role], f"{points[j].label}: {role}") for j in order
        ]
        if 0 not in matrices[0].shape:
            forms[role] = snapshots(matrices, times[order], source)
    if "A" not in forms:
        raise InputError(f"{source} has no continuous states")
    omega = abs(speed) or None
    return Description(source, forms, omega, first.input_names, first.output_names, doubts)


def _channels(point: Linearisation) -> tuple[Any, ...]:
    shapes = {role: matrix.shape for role, matrix in point.matrices.items()}
    return shapes, point.input_names, point.output_names


def _speed(points: list[Linearisation], doubts: list[str]) -> float:
    slow, fast = (pick(points, key=lambda point: point.speed) for pick in (min, max))
    mean = math.fsum(sorted(point.speed / len(points) for point in points))
    spread = f"the rotor speed is {slow.speed:g} in {slow.label} and {fast.speed:g} in {fast.label}"
    if fast.speed - slow.speed > 0.1 * abs(mean):
        raise InputError(f"{spread}: these are not one operating point")
    if fast.speed - slow.speed > 0.01 * abs(mean):
        doubts.append(f"{spread}; the mean is used, but the run may not have settled")
    return mean


def _distinct(points: list[Linearisation]) -> list[Linearisation]:
    """The points by azimuth. One that repeats another, as 360 degrees does 0, is dropped."""
    kept: list[Linearisation] = []
    for point in sorted(points, key=lambda point: point.azimuth % 360):
        for other in kept[:1] + kept[-1:]:
            if abs((point.azimuth - other.azimuth + 180) % 360 - 180) < _SAME_AZIMUTH:
                A, again = other.matrices["A"], point.matrices["A"]
                if not np.allclose(again, A, rtol=1e-2, atol=1e-6 * np.abs(A).max(initial=0)):
                    raise InputError(
                        f"{point.label} and {other.label} have one azimuth but different "
                        "matrices: these are not one operating point"
                    )
                break
        else:
            kept.append(point)
    return kept


def is_turbine(variables: Variables) -> bool:
    """Whether the variables are those that NREL's MATLAB scripts make of a linearisation."""
    return find(variables, "AMat") is not None and find(variables, "Azimuth") is not None


def turbine_points(variables: Variables, source: str, omega: float | None) -> list[Linearisation]:
    """The linearisations in ``AMat``, ``BMat``, ... and ``Azimuth``."""
    azimuths = _numbers(find(variables, "Azimuth"))
    if azimuths is None:
        raise InputError(f"{source}: Azimuth must be a vector of angles in degrees")
    if len(azimuths) > 2 and np.abs(azimuths).max() <= 2 * math.pi + 1e-3:
        raise InputError(f"{source}: Azimuth must be in degrees, but never exceeds 2 pi")
    speed = omega or _stated_speed(variables, source)

    def stack(name: str) -> list[Any]:
        variable = find(variables, name)
        matrices = as_matrices(variable.value, variable.label) if variable else []
        if not matrices or 0 in matrices[0].shape:
            return []
        if len(matrices) != len(azimuths):
            raise InputError(f"{source}: {name} has {len(matrices)} of {len(azimuths)} azimuths")
        dense = [matrix.read() for matrix in matrices]
        return [part.toarray() if hasattr(part, "toarray") else part for part in dense]

    matrices: list[dict[str, Any]] = [{} for _ in azimuths]
    for role in "ABCD":
        stacks = [stack(f"{role}Mat")] + ([stack(f"{role}dMat")] if role in "BD" else [])
        for point, parts in zip(matrices, zip(*filter(None, stacks), strict=True), strict=False):
            if len({len(part) for part in parts}) > 1:
                raise InputError(f"{source}: {role}Mat and {role}dMat differ in their rows")
            point[role] = np.hstack(parts)
    if "A" not in matrices[0]:
        raise InputError(f"{source}: AMat is empty")
    inputs = _names(variables, ("DescCntrlInpt", "DescDisturbnc"), matrices[0].get("B"), 1)
    outputs = _names(variables, ("DescOutput",), matrices[0].get("C"), 0)
    return [
        Linearisation(f"{source}, azimuth {azimuth:g}", azimuth, speed, point, inputs, outputs)
        for azimuth, point in zip(azimuths.tolist(), matrices, strict=True)
    ]


def _numbers(variable: Variable | None) -> NDArray[np.float64] | None:
    values = variable.vector() if variable else None
    return values if values is not None and len(values) else None


def _stated_speed(variables: Variables, source: str) -> float:
    for name in ("Period", "RotSpeed", "Omega"):
        values = _numbers(find(variables, name))
        if values is not None and (name != "Period" or values.min() > 0):
            mean = float(values.mean())
            return 2 * math.pi / mean if name == "Period" else mean
    raise InputError(f"{source} has no positive Period, and no RotSpeed or Omega: pass period=")


def _names(variables: Variables, lists: tuple[str, ...], port: Any, axis: int) -> list[str] | None:
    found = (find(variables, name) for name in lists)
    names = [channel_name(text) for item in found if item for text in item.texts() or [] if text]
    return names if port is not None and len(names) == port.shape[axis] else None
