"""One period of a small system as a chain of discrete steps.

The steps are those of the four-stage Lobatto IIIC rule. It has order six, and both it and its
adjoint are stiffly accurate, so slow subspaces stay right on the left and on the right however
fast the other modes are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.analysis.series import trimmed
from ltpfloq.reduction.dense_system import DenseSystem, grid_size
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth

_ROOT = np.sqrt(5.0)
_NODES = np.array([0.0, 5 - _ROOT, 5 + _ROOT, 10.0]) / 10
_TABLEAU = (
    np.array(
        [
            [5.0, -5 * _ROOT, 5 * _ROOT, -5.0],
            [5.0, 15.0, 10 - 7 * _ROOT, _ROOT],
            [5.0, 10 + 7 * _ROOT, 15.0, -_ROOT],
            [5.0, 25.0, 25.0, 5.0],
        ]
    )
    / 60
)
_WEIGHTS = _TABLEAU[-1]
_STAGES = len(_NODES)
_MOST_STEPS = 1024
_MOST_WORK = 4e9


class Step(NamedTuple):
    """x⁺ = transition x + inputs u, y = outputs x, with |u|² and |y|² the energies in the step."""

    transition: Array
    inputs: Array
    outputs: Array


def period_steps(system: DenseSystem, points: int) -> list[Step]:
    """The steps from each time of `system.grid(points)` to the next."""
    d, length = system.order, system.period / points
    inputs, outputs = system.B.shape[1], system.C.shape[0]
    roots = np.sqrt(length * _WEIGHTS)
    kind = float if system.real else complex
    differences = np.kron(np.linalg.inv(_TABLEAU) / length, np.eye(d)).astype(kind)
    steps: list[Step] = []
    for start in system.grid(points):
        A, B, C = (system.at(m, start + length * _NODES) for m in (system.A, system.B, system.C))
        matrix = differences.copy()
        sources = np.zeros((_STAGES * d, d + _STAGES * inputs), kind)
        sources[:d, :d] = np.eye(d) / roots[0] ** 2
        for i in range(_STAGES):
            rows = slice(i * d, (i + 1) * d)
            matrix[rows, rows] -= A[i]
            sources[rows, d + i * inputs : d + (i + 1) * inputs] = B[i] / roots[i]
        stages = np.linalg.solve(matrix, sources).reshape(_STAGES, d, -1)
        seen = (roots[:, None, None] * C @ stages[:, :, :d]).reshape(_STAGES * outputs, d)
        steps.append(Step(stages[-1, :, :d].copy(), stages[-1, :, d:].copy(), seen))
    return steps


def monodromy(transitions: list[Array]) -> Array:
    """The product of the transitions, first step rightmost."""
    product = transitions[0]
    for transition in transitions[1:]:
        product = transition @ product
    return product


def step_count(system: DenseSystem, least: int) -> int:
    """Steps in a period that resolve the coefficients and, if affordable, every ringing mode."""
    bandwidth = max(
        depth(trimmed(m, 1e-3 * np.abs(m).max(initial=0.0))) for m in (system.A, system.B, system.C)
    )
    values = system.mean_eigenvalues
    ringing = np.abs(values[np.abs(values.imag) > 3 * np.abs(values.real)])
    fastest = ringing.max(initial=0.0)
    points = max(least, min(grid_size(bandwidth), 256))
    while 1.5 * points < fastest * system.period and is_affordable(system, 2 * points):
        points *= 2
    return points


def is_affordable(system: DenseSystem, points: int) -> bool:
    """Whether this many steps take no more than some seconds."""
    return points <= _MOST_STEPS and points * system.order**3 <= _MOST_WORK
