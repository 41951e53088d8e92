"""Modes that are too fast for the period map and stable in the mean, but may grow all the same.

There are two kinds. One flutters under a pulsing load, and so is unstable with the coefficients
frozen at some time. The other resonates with a neighbour whose frequency differs by a multiple of
ω, which takes a modulation that is not conservative, and damping that is light or slow beside ω.
"""

import logging
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.implicit_steps import highest_strong_harmonic
from ltpfloq.modes.leaders import Guess, Leaders
from ltpfloq.modes.line_search import LineSearch
from ltpfloq.modes.resolution import Window
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.harmonics import conjugated
from ltpfloq.system.matrices import combined_rows
from ltpfloq.system.periodic import PeriodicSystem, constant_coefficient

log = logging.getLogger("ltpfloq")

LIGHT, WIDEST = 0.01, 0.3  # damping ratios
# Two modes that are stable when frozen gain at most about 0.3 (a cosine) or 0.4 (a square wave)
# times the frequency of the modulation from a resonance.
GAIN = 0.5
MOST_PHASES = 4
# A search with more suspects than the first is in doubt anyway, so only the second are followed.
MOST_FOLLOWED, SOME_FOLLOWED = 12, 4
_SAMPLES = 128


def _extreme_times(system: PeriodicSystem) -> list[float]:
    """A few times at which A and E are farthest from their means, and from each other."""
    times, parts = np.arange(_SAMPLES) * system.period / _SAMPLES, []
    for M in (system.A, system.E):
        sizes = system.team.sum(np.array([term.sizes().sum() for term in M.terms]))
        parts.append(M.weights(times).T[:, 1:] * sizes[1:] / sizes.sum())
    values: Array = system.team.broadcast(np.hstack(parts))
    distances = np.linalg.norm(values, axis=1)
    enough = 0.55 * distances.max()
    chosen: list[float] = []
    while len(chosen) < MOST_PHASES and distances.max() > enough:
        farthest = distances.argmax()
        chosen.append(float(times[farthest]))
        distances = np.minimum(distances, np.linalg.norm(values - values[farthest], axis=1))
    return chosen


def _is_conservative(system: PeriodicSystem) -> bool:
    """Whether it is a structure in which only K varies, and K is Hermitian at all times."""
    if system.fields != 2 or not system.E.constant:
        return False
    half, probes = system.layout.size // 2, system.layout.random(3)
    probes[half:, :2], probes[:half, 2] = 0, 0  # two displacements and a velocity
    by_term = [probes[:half].T @ term.apply(probes)[half:] for term in system.A.terms]
    # The harmonics of the work that the force of one probe does on another.
    series = system.A.waveforms.fourier(system.A.bandwidth)
    work = np.tensordot(system.team.sum(np.array(by_term, complex)), series, (0, 0))
    skew = abs(work[0, 1] - conjugated(work[1, 0])).max() > 1e-9 * abs(work[:2, :2]).max()
    varying = np.delete(work[:, 2], system.A.bandwidth, axis=1)
    pulsing = abs(varying).max(initial=0.0) > 1e-9 * abs(work[:, 2]).max()
    return not (skew or pulsing)


def _constant(system: PeriodicSystem, rows: Sparse, real: bool) -> Coefficient:
    return constant_coefficient(
        system.layout, rows.astype(float if real else complex), system.omega
    )


class FastSuspects:
    """Finds them as the unstable modes of constant systems, and gives the leaders the true ones.

    Attributes:
        doubt: why an unstable fast mode may be missing, if there is a reason.
    """

    def __init__(
        self, leaders: Leaders, engine: Engine, solver: object, lowest: float, reach: float
    ) -> None:
        """The slowest exponents are of size `lowest`, and those up to `reach` are known."""
        self._leaders, self._engine, self._lowest, self._reach = leaders, engine, lowest, reach
        # A user's own solver may know no other matrix than the mean.
        self._solver = solver if read_choice(solver).plugin is None else None
        self.doubt: str | None = None
        self.solves = 0

    def search(self) -> None:
        """Collective."""
        system = self._leaders.system
        for t in _extreme_times(system):
            A, E = (_constant(system, M.at(t), M.real) for M in (system.A, system.E))
            self._follow(*self._unstable_modes(replace(system, A=A, E=E), effort=0.1))
        if _is_conservative(system):
            return
        if not self._follow(*self._resonant_modes()):
            self.doubt = "too many are lightly damped to see whether the modulation feeds one"

    def _resonant_modes(self) -> tuple[list[Guess], bool]:
        """The mean system's modes that a resonance may feed, and whether those are all."""
        system = self._leaders.system
        gain = GAIN * system.omega * highest_strong_harmonic(system)
        # One wedge holds both kinds and no slow diffusion, but in a structure it holds too much.
        ratio = float(np.clip(gain / self._reach, LIGHT, WIDEST))
        found, settled = self._mean_modes(ratio, 0.0, effort=0.1)
        if not settled:
            found, settled = self._mean_modes(LIGHT, gain, effort=0.5)
        return [g for g in found if -g.exponent.real < max(gain, LIGHT * abs(g.exponent))], settled

    def _mean_modes(self, ratio: float, decay: float, effort: float) -> tuple[list[Guess], bool]:
        """Those that decay more slowly than `decay` plus `ratio` times their frequency."""
        system, found, settled = self._leaders.system, [], True
        mass = system.E.harmonic(0)
        shifted = combined_rows([1, decay], [system.A.harmonic(0), mass])
        E = _constant(system, mass, system.E.real)
        # Turning the spectrum about the origin brings lightly damped modes across the axis.
        for turn in np.exp([-1j * ratio] if system.real else [-1j * ratio, 1j * ratio]):
            exposing = replace(system, A=_constant(system, turn * shifted, False), E=E)
            guesses, whole = self._unstable_modes(exposing, effort)
            found += [replace(g, exponent=g.exponent / turn - decay) for g in guesses]
            settled = settled and whole
        return found, settled

    def _follow(self, guesses: list[Guess], settled: bool) -> bool:
        """Follow the fast ones. False if they are too many for that, or not all known."""
        real = self._leaders.system.real
        guesses = [
            guess
            for guess in guesses
            if abs(guess.exponent) > self._reach and (guess.exponent.imag >= 0 or not real)
        ]
        few = settled and len(guesses) <= MOST_FOLLOWED
        most = MOST_FOLLOWED if few else SOME_FOLLOWED
        for number, guess in enumerate(guesses[: most + 1]):
            if number == most or not self._is_cleared(guess):
                self.doubt = f"the modulation may make one near {guess.exponent:.4g} unstable"
        return few

    def _unstable_modes(self, system: PeriodicSystem, effort: float) -> tuple[list[Guess], bool]:
        """Those of a constant system, the most unstable first, and whether they are all."""
        with ExitStack() as stack:
            window = stack.enter_context(Window(system, self._engine, 0, None, self._solver))
            found, line = Leaders(window, MOST_FOLLOWED, 1e-6), None
            search = LineSearch(found, self._engine, self._solver, stack, self._lowest)
            try:
                line = search.clear(limit=0.0, floor=0.0, effort=effort, rounds=6)
            except ConvergenceError as error:
                log.info("a search for fast modes failed: %s", error)
            self.solves += search.solves + window.solves
        guesses = [
            Guess(block.exponent, block.right[j : j + 1])
            for block in sorted(found.collection.blocks, key=lambda block: -block.exponent.real)
            if block.exponent.real > block.error
            for j in range(block.size)
        ]
        return guesses, line is not None

    def _is_cleared(self, guess: Guess) -> bool:
        """Find the modes that make up a guess, which may blend a growing one with its twin."""
        leaders = self._leaders
        failures, discrepancy = leaders.failures, leaders.discrepancy
        leaders.failures = []
        gained = leaders.follow([guess], lambda _: True)
        cleared = not leaders.failures
        if gained:
            leaders.follow([guess, guess], lambda _: not leaders.failures)
        # A failure only raises a doubt, since nothing says that the mode grows.
        leaders.failures, leaders.discrepancy = failures, discrepancy
        return cleared
