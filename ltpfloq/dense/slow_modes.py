"""The dominant slow modes of a small structure, without stepping its fast states.

The mean's slow modes alone, a system of a few dozen states, show every parametric resonance among
them. Its Floquet modes are then corrected by Newton's method in the whole system, where the fast
states cost only diagonal solves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from ltpfloq.dense.newton import polished, shared_modes, shortened
from ltpfloq.dense.solver import DenseSolver
from ltpfloq.dense.spectrum import CoarseSpectrum
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.verification import verified
from ltpfloq.system.arrays import Array, hermitian
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import DenseMatrix
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

_MAX_STEPS, _MAX_HARMONICS = 128, 96


class SlowModes:
    """Finds more modes on request, to the residual `tol`, and keeps those that it has."""

    def __init__(self, system: PeriodicSystem, tol: float) -> None:
        self._system, self._solver, self._tol = system, DenseSolver(system), tol
        self._found = ModeCollection(system, tol)

    def dominant(self, count: int, rate: float, decay: float) -> list[ModeBlock]:
        """At least `count` of the modes with |λ| up to `rate`, and |Re λ| up to about `decay`.

        Raises:
            ConvergenceError: If Newton's method loses one of them.
        """
        system = self._system
        E, A = (dense_terms(M)[0] for M in (system.E, system.A))
        _, V, W = invariant_part(np.linalg.solve(E, A), lambda z: abs(z) <= rate)
        W = np.linalg.solve(hermitian(E), W)
        # Aliasing couples modes by about 1/steps of the modulation, which Newton's method undoes.
        steps = 2.5 * rate / system.omega + 4 * system.bandwidth
        steps = int(2 ** np.ceil(np.log2(np.clip(steps, 32, _MAX_STEPS))))
        spectrum = CoarseSpectrum(projected_on(system, V, W), steps, horizon=decay)
        guesses, held = [], 0
        for cluster in spectrum.clusters:
            if held >= count:
                break
            held += cluster.size
            rough = spectrum.block(cluster)
            guess = shortened(
                system, replace(rough, right=V @ rough.right, left=W @ rough.left), 1e-3
            )
            if sum(shared_modes(system, guess, b) for b in self._found.blocks) < guess.size - 0.5:
                guesses.append(guess)
        for block in polished(
            self._solver, guesses, [self._tol / 10] * len(guesses), _MAX_HARMONICS
        ):
            if block.residual <= self._tol:
                self._found.add(verified(system, block.right, block.left))
        if self._found.count < held:
            raise ConvergenceError("the slow modes of the mean system led to too few modes")
        return self._found.blocks


def invariant_part(A: Array, wanted: Callable[[complex], bool]) -> tuple[Array, Array, Array]:
    """T, V and W with A V = V T, W* A = T W* and W* V = I, for the wanted eigenvalues."""
    T, Q, count = scipy.linalg.schur(A, sort=lambda re, im=0.0: wanted(re + 1j * im))
    first, second = slice(count), slice(count, None)
    coupling = np.zeros((count, len(T) - count))
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(
            T[first, first], -T[second, second], T[first, second]
        )
    return T[first, first], Q[:, first], Q[:, first] + Q[:, second] @ hermitian(coupling)


def projected_on(system: PeriodicSystem, V: Array, W: Array) -> PeriodicSystem:
    """W* (E, A, B) V and C V on this rank alone, for local columns V and W. Collective."""
    team, layout = system.team, Layout.even(Team.alone(), V.shape[1])

    def square(M: Coefficient) -> Coefficient:
        terms = [team.sum(hermitian(W) @ term.apply(V)) for term in M.terms]
        return Coefficient([DenseMatrix(layout, term) for term in terms], M.waveforms)

    B, C = (
        Port(team.sum(hermitian(side) @ port.terms), port.waveforms)
        for side, port in zip((W, V), system.ports, strict=True)
    )
    return PeriodicSystem(
        system.omega, square(system.A), square(system.E), B, C, system.D, engine="scipy"
    )
