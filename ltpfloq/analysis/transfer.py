"""The frequency response of anything periodic, through its principal harmonics vector.

The PHV g(s) holds the output harmonics for the input exp(st). It determines the whole harmonic
transfer function, since G[l, m](s) = g[l - m](s + imω).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ltpfloq.analysis.arguments import checked_harmonics, checked_points
from ltpfloq.analysis.series import stacked
from ltpfloq.errors import InputError
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import orders, resized
from ltpfloq.system.team import Team

_LARGEST_HTF = 2**27


class Transfer(ABC):
    """A PHV that can be evaluated. Under MPI every method is collective on `team`."""

    omega: float
    inputs: int
    outputs: int
    real: bool
    team: Team
    #: A rate near which the response stops changing.
    rate: float
    #: The relative error of one evaluation.
    accuracy: float
    #: Every pole of the PHV if they are known (and then evaluating is cheap), else None.
    poles: Array | None = None

    @abstractmethod
    def phv(self, s: complex, harmonics: int = 0) -> Array:
        """g(s) as (outputs, inputs, 2H+1), with every harmonic that is not negligible."""

    def at_points(self, points: Array, harmonics: int = 0) -> Array:
        """g(s) as (len(points), outputs, inputs, 2H+1)."""
        return stacked([self.phv(s, harmonics)[None] for s in points], axis=0)

    def values(self, frequencies: Array) -> Array:
        """g(iν) as (len(frequencies), outputs, inputs, 2H+1)."""
        return self.at_points(1j * np.asarray(frequencies))

    def sample(self, frequencies: Array) -> tuple[Array, Array]:
        """`values`, and the size of the error in each."""
        values = self.values(frequencies)
        return values, self.accuracy * sizes(values)

    def h2_norm(self, tol: float) -> float | None:
        """The H2 norm without the feedthrough, if there is a better way than sampling the PHV."""
        return None

    def hinf_norm(self, tol: float) -> float | None:
        """The H∞ norm, if there is a better way than sampling the PHV."""
        return None

    def close(self) -> None:  # noqa: B027 - most transfers hold nothing to release
        """Release solvers."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def sizes(values: Array) -> Array:
    """The Frobenius norm of each entry along the first axis."""
    return np.asarray(np.linalg.norm(values.reshape(len(values), -1), axis=1))


def phv_gain(values: Array) -> Array:
    """The 2-norm of a PHV (..., outputs, inputs, 2H+1) with its harmonics stacked as rows."""
    columns = np.swapaxes(values, -1, -2).reshape(*values.shape[:-3], -1, values.shape[-2])
    if columns.shape[-1] == 1:
        return np.asarray(np.linalg.norm(columns, axis=(-2, -1)))
    return np.asarray(np.linalg.norm(columns, 2, axis=(-2, -1)))


def principal_harmonics(transfer: Transfer, s: object, harmonics: object) -> Array:
    """The PHV in its public shape, (..., 2H+1, outputs, inputs)."""
    points, count = checked_points(s), checked_harmonics(harmonics)
    values = resized(transfer.at_points(points.ravel(), count), count).copy()
    return np.moveaxis(values, -1, 1).reshape(*points.shape, -1, *values.shape[1:3])


def harmonic_transfer(transfer: Transfer, s: object, harmonics: object) -> Array:
    """The central blocks of the HTF, (..., (2H+1) outputs, (2H+1) inputs)."""
    points, count = checked_points(s), checked_harmonics(harmonics)
    width = 2 * count + 1
    shape = (width, transfer.outputs, width, transfer.inputs)
    if points.size * np.prod(shape, dtype=float) > _LARGEST_HTF:
        raise InputError(
            f"harmonics = {count} at {points.size} point(s) asks for an HTF of more than "
            f"{_LARGEST_HTF} entries; ask for fewer"
        )
    blocks = np.zeros((points.size, *shape), complex)
    shifts = 1j * transfer.omega * orders(count if transfer.omega else 0)
    for matrix, point in zip(blocks, points.ravel(), strict=True):
        columns = resized(transfer.at_points(point + shifts, count), 2 * count)
        for j, m in enumerate(orders(count)):
            g = columns[j % len(columns)]
            matrix[:, :, j] = np.moveaxis(g[..., count - m : count - m + width], -1, 0)
    return blocks.reshape(*points.shape, width * transfer.outputs, width * transfer.inputs)
