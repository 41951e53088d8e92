"""The modes of a small structure that are too fast to resonate, from frozen coefficients.

Where only a Hermitian K and M vary, such a mode keeps its action. It passes slowly through the
modes of the frozen systems, and decays at an average of their rates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ltpfloq.routes.projection.loop import Projection
from ltpfloq.system.arrays import Array, hermitian

#: Up to this many unknowns, the eigenvalues take about as long as the search itself.
MAX_UNKNOWNS = 300
_PHASES = (0.06, 0.29, 0.46, 0.71)  # uneven, so that no symmetry makes two of them alike


class FrozenModes(NamedTuple):
    """The exponents of all the frozen systems, and their residues if those were asked for."""

    exponents: Array
    residues: Array


def frozen_modes(projection: Projection, residues: bool) -> FrozenModes:
    """Collective; rank 0 computes."""
    equations, team = projection.equations, projection.team
    system = equations.system
    times = [phase * system.period for phase in _PHASES] if system.omega else [0.0]
    frozen = [
        [sp.vstack(team.allgather(C.at(t))).toarray() for C in equations.coefficients]
        + [np.vstack(team.allgather(port.at(t))) for port in projection.ports if port and residues]
        for t in times
    ]
    found = team.on_root(lambda: [_modes(*matrices) for matrices in frozen])
    return FrozenModes(*map(np.concatenate, zip(*found, strict=True)))


def _modes(K: Array, D: Array, M: Array, *ports: Array) -> FrozenModes:
    squares, shapes = scipy.linalg.eigh(K, M)
    speeds = np.sqrt(np.maximum(np.abs(squares), 1e-12 * squares[-1]))
    A = np.block(
        [[0 * K, np.diag(speeds)], [-np.diag(squares / speeds), -hermitian(shapes) @ D @ shapes]]
    )
    if not ports:
        return FrozenModes(np.linalg.eigvals(A), np.zeros(len(A)))
    exponents, vectors = np.linalg.eig(A)
    b, c = (hermitian(shapes) @ port for port in ports)
    driven = np.linalg.norm(np.linalg.solve(vectors, np.vstack([0 * b, b])), axis=1)
    seen = np.linalg.norm(hermitian(c / speeds[:, None]) @ vectors[: len(K)], axis=0)
    return FrozenModes(exponents, driven * seen)
