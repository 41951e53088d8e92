"""The residual and the error of a block whose eigenfunctions are held as pieces in time.

As for harmonics, each equation is weighted by 1 / (a + ν e), and what rounding must leave is taken
off. On each panel the residual, with the jump from the panel before, is compared with E p times
|λ| + ω plus E p′ there. So a mode is held to the tolerance at every time, however small it is then.
The result is the mean over the period.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltpfloq.modes import panels
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.panels import NODES, Pieces
from ltpfloq.modes.residual import ROUNDING, SENSITIVITY, SOFTENING, squares
from ltpfloq.modes.triangular import eigenvalue_movement
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Coefficient, apply_to_functions
from ltpfloq.system.matrices import DenseMatrix, SparseMatrix
from ltpfloq.system.periodic import PeriodicSystem

# Other points than the nodes, at which a Galerkin step leaves hardly any residual.
_POINTS = NODES + 2
# The share of their size to which the waveforms of a function of time are known.
_WAVEFORMS = 1e-13


class _Side(NamedTuple):
    """Functions (r, rows, panels, points) without their envelope, and jumps (r, rows, panels).

    `relative` is the residual on each panel, and `rates` what it is relative to.
    """

    values: Array
    residuals: Array
    jumps: Array
    relative: Array
    rates: Array


class PieceResiduals:
    """Measures the blocks of one system whose pieces have these edges. Collective."""

    def __init__(self, system: PeriodicSystem, edges: Array) -> None:
        self._system, self._lengths = system, np.diff(edges)
        self._rule = panels.gauss_rule(_POINTS)
        self._spread = panels.gauss_rule().interpolation(self._rule.nodes).T
        self._ends = self._rule.interpolation(np.array([0.0, 1.0])).T
        times, self._weights = panels.quadrature(edges, _POINTS)
        self._waveforms = {
            M: M.weights(times.ravel()).reshape(-1, *times.shape) for M in (system.A, system.E)
        }
        # Many small terms are summed once, for all blocks.
        self._tables = {
            M: np.tensordot(
                f, [term.array for term in M.terms if isinstance(term, DenseMatrix)], (0, 0)
            )
            for M, f in self._waveforms.items()
            if all(isinstance(term, DenseMatrix) for term in M.terms) and system.n < 4 * len(f)
        }
        self._sizes = [
            SparseMatrix(
                M.layout, sum(a * abs(t.rows()) for a, t in zip(M.amplitudes, M.terms, strict=True))
            )
            for M in (system.A, system.E)
        ]

    def _applied(self, M: Coefficient, x: Array, adjoint: bool = False) -> Array:
        if M is self._system.E and self._system.unit_mass:
            return x
        if M in self._tables:
            table = self._tables[M].conj().swapaxes(2, 3) if adjoint else self._tables[M]
            return panels.mixed(table, x.transpose(2, 3, 1, 0)).transpose(3, 2, 0, 1).copy()
        total = _term_applied(M, 0, x, adjoint)
        for j, f in enumerate(self._waveforms[M][1:], start=1):
            total += _term_applied(M, j, x, adjoint) * (f.conj() if adjoint else f)
        return total

    def _norms(self, x: Array, weights: Array) -> Array:
        """The root mean square on each panel of the rows times their weights."""
        energy = np.tensordot(weights**2, squares(x), 1)
        return np.asarray(
            np.sqrt(
                self._system.team.sum(energy @ self._rule.weights if energy.ndim > 1 else energy)
            )
        )

    def _side(self, R: Array, pieces: Pieces, adjoint: bool) -> _Side:
        system, h = self._system, self._lengths
        nodal = pieces.left if adjoint else pieces.right
        x = _on_points(nodal.reshape(*nodal.shape[:2], len(h), NODES), self._spread)
        logs, slopes = pieces.logs, pieces.slopes
        logs, slopes = (-logs.conj(), -slopes.conj()) if adjoint else (logs, slopes)
        weighted = self._applied(system.E, x, adjoint)
        # It is p that is continuous, and E* q.
        smooth = weighted if adjoint else x
        change = _on_points(smooth, self._rule.derivative.T) / h[:, None] + smooth * slopes[:, None]
        ends = _on_points(smooth, self._ends)
        links = np.exp(_bounded(np.roll(logs + slopes * h, 1) - logs))
        jumps = ends[..., 0] - np.roll(ends[..., 1], 1, axis=-1) * links
        residuals = self._applied(system.A, x, adjoint)
        if adjoint:
            residuals += change - combined(weighted, R.conj().T)
        else:
            change = self._applied(system.E, change)
            residuals -= change + combined(weighted, R)
            if not system.unit_mass:
                first = zip(
                    self._waveforms[system.E] @ self._ends[:, 0], system.E.terms, strict=True
                )
                jumps = sum(f * apply_to_functions(term, jumps) for f, term in first)

        rate = np.linalg.norm(R, 2) + system.omega
        a, e = (M.column_sizes if adjoint else M.row_sizes for M in (system.A, system.E))
        D = 1 / (np.where(a > 0, a, system.rate * e) + rate * e)
        length, mass = self._norms(x, np.ones(len(D))), self._norms(weighted, D)
        speed = rate * mass + self._norms(change, D)
        # Differentiating a polynomial multiplies its rounding by the square of its degree.
        floor = ROUNDING * (length + NODES**2 * mass / h)
        defect = self._norms(residuals, D) + self._norms(jumps, D) / h
        relative = np.maximum(defect - floor, 0) / (speed + SOFTENING * floor)
        return _Side(x, residuals, jumps, relative, speed / mass)

    def measured(self, block: ModeBlock) -> tuple[ModeBlock, Array]:
        """The block with its residual and error, and the first-order correction of its R.

        The error is the size of that correction, with what is of second order, and rounding.
        """
        system, R, pieces = self._system, block.R, block.pieces
        assert pieces is not None
        right, left = self._side(R, pieces, False), self._side(R, pieces, True)
        team, period = system.team, self._lengths.sum()
        duals = left.values.conj() * self._weights
        entries = _on_points(left.values, self._ends[:, :1])[..., 0].conj() / period
        pairs = (duals, right.residuals), (-entries, right.jumps)
        correction = team.sum(
            sum(q.reshape(len(R), -1) @ r.reshape(len(R), -1).T for q, r in pairs)
        )
        # The exact q differs from this one by about its residual over one panel.
        slips = np.minimum(left.relative * left.rates * self._lengths, 1.0)
        sizes = [np.sqrt(squares(q) * squares(r)).sum(axis=0) for q, r in pairs]
        second_order = float(team.sum(sizes[0].sum(axis=1) + sizes[1]) @ slips)
        shares = self._lengths / period
        rounding = 4 * EPSILON * self._reach(R, right.values, left.values)
        rounding += _WAVEFORMS * float(np.minimum(right.rates, left.rates) @ shares)
        movement = float(np.linalg.norm(correction) + second_order)
        plain = float(np.max([right.relative @ shares, left.relative @ shares]))
        allowed = (
            SENSITIVITY * len(R) * (np.linalg.norm(R, 2) + system.omega) + SOFTENING * rounding
        )
        residual = max(plain, (movement - rounding) / allowed)
        if not np.isfinite([plain, movement, rounding]).all():
            return replace(block, residual=np.inf, error=np.inf), 0 * R
        numerical = eigenvalue_movement(R, movement + rounding)
        error = eigenvalue_movement(
            R, movement + rounding + self._uncertainty(R, pieces, right, left)
        )
        return replace(
            block, residual=residual, error=error, model_error=max(error - numerical, 0.0)
        ), correction

    def _reach(self, R: Array, right: Array, left: Array) -> float:
        """The mean of |q| (|A| + |λ| |E|) |p|: how far relative changes of the entries move λ."""
        P, Q = (np.sqrt(squares(x[..., _POINTS // 2])) for x in (right, left))
        stiffness, mass = (size.apply(P) for size in self._sizes)
        products = np.sum(Q * (stiffness + np.linalg.norm(R, 2) * mass), axis=0)
        return float(self._system.team.sum(products) @ self._weights.sum(axis=1)) / len(R)

    def _uncertainty(self, R: Array, pieces: Pieces, right: _Side, left: _Side) -> float:
        """The change in R that uncertain waveforms can make, to first order."""
        system, total = self._system, 0.0
        for M in (system.A, system.E):
            x = right.values
            if M is system.E and M.waveforms.error.any():
                change = _on_points(x, self._rule.derivative.T) / self._lengths[:, None]
                x = change + x * pieces.slopes[:, None] + combined(x, R)
            for j in np.flatnonzero(M.waveforms.error).tolist():
                effect = np.einsum("kipt,lipt->klpt", left.values.conj(), _term_applied(M, j, x))
                total += (
                    M.waveforms.error[j]
                    * np.linalg.norm(system.team.sum(effect), axis=(0, 1)).max()
                )
        return float(total)


def _term_applied(M: Coefficient, j: int, x: Array, adjoint: bool = False) -> Array:
    flat = x.reshape(*x.shape[:2], x.shape[2] * x.shape[3])
    return apply_to_functions(M.terms[j], flat, adjoint).reshape(x.shape)


def _on_points(x: Array, matrix: Array) -> Array:
    return np.asarray(x.reshape(-1, len(matrix)) @ matrix).reshape(*x.shape[:-1], matrix.shape[1])


def _bounded(logs: Array) -> Array:
    return np.asarray(np.minimum(logs.real, 50) + 1j * logs.imag)
