"""From solutions on panels to centred blocks: in harmonics if those hold them, else in pieces."""

from dataclasses import replace

import numpy as np
from scipy import fft, linalg

from ltpfloq.dense.goal import Goal
from ltpfloq.dense.spectral_blocks import real_basis
from ltpfloq.modes import panels
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import centroid, nearest_branch
from ltpfloq.modes.collection import normalised
from ltpfloq.modes.eigenspaces import branches
from ltpfloq.modes.panels import NODES, Pieces
from ltpfloq.modes.piece_residual import PieceResiduals
from ltpfloq.modes.residual import squares
from ltpfloq.modes.triangular import triangular_form
from ltpfloq.modes.verification import measured
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.matrices import DenseMatrix
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.waveforms import MAX_HARMONIC

# Harmonics hold a function to rounding of its peak, so to twelve digits if it spans four decades.
_WIDEST_RANGE = np.log(1e4)
# The harmonics that a block with jumps carries beside its pieces.
_ROUGH_DEPTH = 32
# Over a period, exponents that differ by less are one repeated exponent.
_REPEATED = 1e-9


class ModeFunctions:
    """Makes the blocks of one system from solutions on the panels between these edges."""

    def __init__(self, system: PeriodicSystem, edges: Array, goal: Goal) -> None:
        system = replace(system, A=_by_density(system.A), E=_by_density(system.E))
        self._system, self._edges, self._goal = system, edges, goal
        self._residuals = PieceResiduals(system, edges)
        # A panel holds about one turn of a solution, so it has no more harmonics than there are.
        count = fft.next_fast_len(6 * len(edges) + 64)
        self._times = (np.arange(count) + 0.5) * (system.period / count)
        self._even = panels.interpolation(edges, self._times)
        self._nodes = panels.quadrature(edges)[0].ravel()

    def blocks(self, R: Array, solutions: Pieces, real: bool) -> list[ModeBlock]:
        """The centred blocks of a cluster, with their conjugates if the system is real.

        Args:
            R: Such that the solutions are P exp(Rt).
            solutions: They, and their duals, in the form of pieces.
            real: Whether they are real.
        """
        system, unit = self._system, np.eye(len(R))
        exponent, real = complex(np.trace(R)) / len(R), real and system.real
        if real:
            exponent = complex(
                exponent.real, system.omega / 2 * round(2 * exponent.imag / system.omega)
            )
        rest = R.real - exponent.real * unit if real else R - exponent * unit
        repeated = linalg.norm(rest) * system.period <= _REPEATED
        pieces, wide = self._periodic(solutions, exponent, rest)
        flat = self._flat(exponent * unit, pieces, wide)
        parts = branches(system, flat, real) if repeated and len(R) > 1 else []
        if sum(S.shape[1] * (2 if real and k is not None else 1) for k, S, _ in parts) != len(R):
            parts = []
        if len(parts) == 1 and parts[0][1].shape[1] == len(R):
            parts = []
        blocks = []
        for branch, S, dual in parts or [(None, unit, unit)]:
            own_conjugate = real and branch is None
            if own_conjugate and parts:
                turn, back = real_basis(S, dual)
                S, dual = S @ turn, dual @ back
            own = dual.conj().T @ rest @ S
            T, Z = triangular_form(own.real if own_conjugate else own, _REPEATED / system.period)
            block = replace(flat, pieces=pieces, R=T + exponent * np.eye(len(T))).mapped(
                lambda P, S=S @ Z: combined(P, S),  # type: ignore[misc]
                lambda Q, S=dual @ Z: combined(Q, S),  # type: ignore[misc]
            )
            if not own_conjugate:
                k = nearest_branch(centroid(system, block), block.exponent, system.omega)
                block = block.shifted(k, system.omega)
            block = normalised(system, self._judged(block, own_conjugate, wide))
            if system.real and not own_conjugate:
                block = block.conjugated() if block.exponent.imag < 0 else block
                blocks += [block, block.conjugated()]
            else:
                blocks.append(block)
        return blocks

    def _periodic(self, solutions: Pieces, exponent: complex, rest: Array) -> tuple[Pieces, bool]:
        """P and Q with P at most about 1, and whether they span too much for harmonics."""
        right, left = solutions.right, solutions.left
        if rest.any() and len(rest) > 1:
            turns = (
                _small_exponentials(rest, -self._nodes),
                _small_exponentials(rest.conj().T, self._nodes),
            )
            right, left = (
                np.einsum("kit,tkl->lit", x, turn)
                for x, turn in zip((right, left), turns, strict=True)
            )
        logs = solutions.logs - exponent * self._edges[:-1]
        pieces = Pieces(self._edges, logs, solutions.slopes - exponent, right, left)
        energy = squares(right).sum(axis=0)
        sizes = np.sqrt(energy.reshape(-1, NODES).mean(axis=1))
        heights = pieces.logarithm(self._nodes).real + np.log(energy + 1e-300) / 2
        scales, logs = np.repeat(sizes, NODES), logs + np.log(sizes) - heights.max()
        pieces = replace(pieces, logs=logs, right=right / scales, left=left * scales)
        # A structure's state passes through small values twice a cycle, which is no envelope.
        peaks = heights.reshape(-1, NODES).max(axis=1)
        return pieces, bool(np.ptp(peaks) > _WIDEST_RANGE)

    def _flat(self, R: Array, pieces: Pieces, wide: bool) -> ModeBlock:
        """The block in harmonics, without its real envelope if that is too wide for them."""
        right, left = (panels.along_time(self._even, x) for x in (pieces.right, pieces.left))
        g = pieces.logarithm(self._times)
        if wide:
            g = 1j * g.imag - np.log(squares(right).sum(axis=0) + 1e-300) / 2
        depth = len(self._times) // 2 - 1
        turn = np.exp(-1j * harmonics.orders(depth) * self._system.omega * self._times[0])
        right, left = right * np.exp(g), left * np.exp(-g.conj())
        return ModeBlock(R, *(harmonics.from_samples(x, depth) * turn for x in (right, left)))

    def _judged(self, block: ModeBlock, real: bool, wide: bool) -> ModeBlock:
        """The block with its residual and error, and with as many harmonics as matter."""
        system, goal, pieces = self._system, self._goal, block.pieces
        assert pieces is not None
        block, correction = self._residuals.measured(block)
        change = complex(np.trace(correction)) / block.size
        if abs(change) < system.omega:
            block = replace(
                block, R=block.R + (change.real if real else change) * np.eye(block.size)
            )
        if system.rough or wide:
            depth = _ROUGH_DEPTH
            if not system.rough:
                spread = abs(pieces.slopes).max() / system.omega
                depth = int(min(max(len(self._times) // 2, 8 * np.sqrt(spread)), MAX_HARMONIC))
            depth = depth if goal.harmonics is None else goal.harmonics
            block = replace(
                block, right=pieces.harmonics(depth), left=pieces.harmonics(depth, True)
            )
        if goal.harmonics is None and system.rough:
            return block
        depth = max(_needed_depth(x, goal.tol / 300) for x in (block.right, block.left))
        block = block.resized(depth if goal.harmonics is None else goal.harmonics)
        block = replace(block, right=block.right.copy(), left=block.left.copy())
        if goal.harmonics is None and wide:
            return block
        plain = measured(system, block.R, block.right, block.left)
        if goal.harmonics is None and plain.residual > max(goal.tol, block.residual):
            return block
        # The error of the exponents is still that of the pieces.
        model_error = max(block.model_error, plain.model_error)
        error = block.error - block.model_error + model_error
        return replace(plain, error=error, model_error=model_error)


def _by_density(coefficient: Coefficient) -> Coefficient:
    """The coefficient with its full terms as arrays, whose products are ten times faster."""
    terms = [
        DenseMatrix(term.layout, rows.toarray()) if 10 * rows.nnz > term.layout.n**2 else term
        for term in coefficient.terms
        for rows in [term.rows()]
    ]
    return Coefficient(terms, coefficient.waveforms)


def _small_exponentials(N: Array, times: Array) -> Array:
    """exp(Nt) at each time, for an N whose eigenvalues times t are small."""
    total = term = np.broadcast_to(np.eye(len(N)), (len(times), *N.shape))
    for k in range(1, len(N) + 200):
        term = term @ N * (times / k)[:, None, None]
        total = total + term
        if abs(term).max() < EPSILON:
            break
    return np.asarray(total)


def _needed_depth(functions: Array, negligible: float) -> int:
    """The last harmonic that is not both negligible and near the noise in the outer ones."""
    sizes = np.sqrt(squares(functions).sum(axis=0))
    numbers = abs(harmonics.orders(harmonics.depth(functions)))
    plateau = min(30 * sizes[numbers >= 0.6 * numbers.max()].max(), negligible * sizes.max())
    return int(numbers[sizes > max(1e-14 * sizes.max(), plateau)].max(initial=0))
