"""The rightmost modes found so far, and turning rough eigenvectors into more of them."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ltpfloq.dense.spectral_blocks import spectral_blocks
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.centring import family_distance, family_spacing
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.deflation import deflated_vectors
from ltpfloq.modes.refinement import polished
from ltpfloq.modes.residual import mode_rate, separation, squares
from ltpfloq.modes.resolution import Window
from ltpfloq.modes.verification import orthonormalised, verified
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

log = logging.getLogger("ltpfloq")

LARGEST_CLUSTER = 4
# A single mode with a larger condition number may be part of a Jordan block.
SUSPICIOUS = 1e5
# A block with a larger residual is not believed, whatever limits it.
CREDIBLE = 1e-2


@dataclass(frozen=True)
class Guess:
    """A rough exponent and its right eigenfunction, (1, rows, 2N+1)."""

    exponent: complex
    right: Array


class Leaders:
    """Collects modes until `count` of them lie on or right of the `cut`. All is collective.

    Attributes:
        failures: the exponents of guesses that could not be turned into modes.
        discrepancy: the most that a guess's growth rate has proved to be off.
    """

    def __init__(self, window: Window, count: int, tol: float) -> None:
        self.window, self.system = window, window.system
        self.count, self.tol = count, tol
        self.collection = ModeCollection(self.system, tol)
        self.failures: list[complex] = []
        self.discrepancy = 0.0
        self.iterations = 0

    @property
    def cut(self) -> float:
        """The growth rate of the last wanted mode so far; -inf while there are too few."""
        rates = sorted(z.real for block in self.collection.blocks for z in block.exponents)
        return float(rates[-self.count]) if len(rates) >= self.count else -np.inf

    def deflation(self, t: float = 0.0) -> Callable[[Array], Array]:
        """The map that takes the modes found so far out of a state at time t."""
        system, blocks = self.system, self.collection.blocks
        if not blocks:
            return lambda x: x
        P = np.hstack([harmonics.evaluate(b.right, system.omega, t).T for b in blocks])
        Q = np.hstack([harmonics.evaluate(b.left, system.omega, t).T for b in blocks])
        duals = system.E.apply_at(t, Q, adjoint=True).conj().T

        def deflated(x: Array) -> Array:
            part = P @ system.team.sum(duals @ x)
            return np.asarray(x - (part.real if system.real and np.isrealobj(x) else part))

        return deflated

    def repeats(self, exponent: complex) -> bool:
        """Whether this is, as far as a guess can tell, the exponent of a known mode."""
        known = np.array([block.exponent for block in self.collection.blocks], complex)
        distances = family_distance(known, exponent, family_spacing(self.system))
        return bool((distances <= 1e-5 * mode_rate(self.system, exponent)).any())

    def follow(self, guesses: Iterable[Guess], wanted: Callable[[complex], bool]) -> int:
        """Refine the guesses that are `wanted` when their turn comes. Returns the modes gained."""
        before = self.collection.count
        for guess in sorted(guesses, key=lambda guess: -guess.exponent.real):
            if wanted(guess.exponent):
                self._follow(guess)
        return self.collection.count - before

    def _follow(self, guess: Guess) -> None:
        system, window = self.system, self.window
        window.widen(harmonics.depth(guess.right))
        right = deflated_vectors(system, self.collection.blocks, window.fitted(guess.right))
        lengths = [harmonics.norms(system.team, x)[0] for x in (right, guess.right)]
        if lengths[0] < 0.1 * lengths[1]:
            return  # the conjugate of a mode that has just been found, or the like
        best = None
        for size in range(1, min(LARGEST_CLUSTER, system.n) + 1):
            block = self._refined(guess.exponent, right, size)
            if self._has_converged(block):
                # Exponents within the error of a smaller block are the rest of its Jordan block.
                if (
                    best is None
                    or block.error < best.error
                    or abs(block.exponents - best.exponent).max() <= best.error
                ):
                    best = block
                # That of a rigid motion is triangular in (q, q'), which the condition cannot show.
                rigid = size == 1 and system.fields == 2 and abs(block.exponent) <= block.error
                if self._condition(block) < SUSPICIOUS and not rigid:
                    break
        if best is None or not self.keep(best):
            self.failures.append(guess.exponent)
        else:
            miss = abs(best.exponents.real - guess.exponent.real).min()
            self.discrepancy = max(self.discrepancy, float(miss))

    def _refined(self, exponent: complex, right: Array, size: int) -> ModeBlock:
        """Inverse iteration, which supplies the left functions and the rest of a cluster."""
        system, window = self.system, self.window
        noise = window.fitted(system.layout.random(size, self.iterations).T[..., None])
        right = np.concatenate([window.fitted(right), noise[1:]])
        rate = separation(system, exponent)
        offset = (
            1e-6 * rate + 1e-12 * system.rate if size == 1 else 1e-3 * rate + 1e-7 * system.rate
        )
        accuracy = 1e-4 if size == 1 and not system.singular_mass else 1e-10
        window.solver.set_shift(exponent + offset)
        sides = []
        # The right function may have no part along the left one, but noise has.
        start = right + 1e-3 * noise * harmonics.norms(system.team, right)[0] / np.sqrt(system.n)
        for x, adjoint, steps in ((right, False, 3 * size - 3), (start, True, 3 * size - 1)):
            for _ in range(steps):
                # So near an exponent a solve may fail, and the corrections can often do without.
                with suppress(ConvergenceError):
                    x = window.solver.solve(system.mass(x, adjoint=adjoint), accuracy, adjoint)
                x = deflated_vectors(system, self.collection.blocks, x, adjoint)
                basis = orthonormalised(system.team, x)
                x = x if basis is None else basis
            sides.append(x)
        return self.polished(sides[0], sides[1])

    def polished(self, right: Array, left: Array) -> ModeBlock:
        def counted(shift: complex, block: ModeBlock) -> None:
            self.iterations += 1

        return polished(self.window, right, left, self.tol, counted)

    def _has_converged(self, block: ModeBlock) -> bool:
        """Whether it passes, or only a larger N than is allowed would improve it."""
        limited = self.window.limit == self.window.N and block.residual <= 3 * block.outside
        return block.residual <= self.tol or (limited and block.residual <= CREDIBLE)

    def _condition(self, block: ModeBlock) -> float:
        sizes = squares(block.left).sum(axis=1) * squares(self.system.mass(block.right)).sum(axis=1)
        return float(self.system.team.sum(np.sqrt(sizes).sum()))

    def keep(self, block: ModeBlock) -> bool:
        """Add the modes of a refined block, if it has converged. False if none is new."""
        if not self._has_converged(block):
            return False
        pieces = [block]
        if block.size > 1:
            spaces = spectral_blocks(block.R, 1e-12 * mode_rate(self.system, block.R))
            functions = [
                (combined(block.right, s.right), combined(block.left, s.left)) for s in spaces
            ]
            split = [verified(self.system, *pair) for pair in functions]
            if max(piece.residual for piece in split) <= max(self.tol, 3 * block.residual):
                pieces = split
        added = [self.collection.add(piece) for piece in pieces]
        if any(added):
            log.info(
                "mode %s, residual %.1e; %d found",
                *(f"{block.exponent:.8g}", block.residual, self.collection.count),
            )
        return any(added)
