"""Ranking the modes of a structure: widen a band of undamped modes until none beyond it matters."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.request import SearchRequest
from ltpfloq.routes.projection.band import Complement, EnergyBounds, energy_bounds
from ltpfloq.routes.projection.equations import diagonal_of
from ltpfloq.routes.projection.fast_modes import MAX_UNKNOWNS, frozen_modes
from ltpfloq.routes.projection.loop import Projection
from ltpfloq.routes.projection.lowest_modes import LowestModes
from ltpfloq.routes.projection.wanted_modes import NEUTRAL, WantedModes
from ltpfloq.system.arrays import EPSILON, Array, hermitian

log = logging.getLogger("ltpfloq")

# Undamped modes. Following them all takes a second, some seconds, or minutes.
_USUAL, _AFFORDABLE, _MAX_MODES = 30, 120, 500
_WHOLE_WORK = 1e9  # steps times the cube of the states, up to which all modes are taken at once
_MARGIN = 1.25  # damping, gyroscopic terms and modulation move a frequency from the undamped one
_PORT_MIXES = 24
_DOMINANCE_MARGIN = 2.0  # for a mode's harmonics and its condition
_MIXED = (
    "From the frequency {:.4g} on, the modulation mixes the modes with ever faster ones, into "
    "ill-conditioned modes whose dominance has no bound."
)


class Coverage(NamedTuple):
    """No mode up to this |Im λ| is missing from the list, and why."""

    max_frequency: float
    evidence: str


class StructureSearch:
    """Every method is collective. Frequencies are those of the pencil that was factored."""

    def __init__(
        self, projection: Projection, goal: WantedModes, request: SearchRequest, order: str
    ) -> None:
        self._projection, self._goal, self._request = projection, goal, request
        self._by_growth, self._team = order == "real", projection.team
        self._system = projection.equations.system
        self._lowest = LowestModes(projection)
        self._values, self._vectors = np.zeros(0), np.zeros((0, 0))
        self._count, self._cut = 0, 0.0
        self._bounds: EnergyBounds | None = None
        self._loads: list[Array] = []
        # Half of the modes are conjugates, so this leaves room for rigid motions and rivals.
        self._widen(max(request.count + 2, 8), 0.0, _MAX_MODES)
        if self._by_growth:
            self._require_negative_modes()
        else:
            self._add_static_shapes()

    def _require_negative_modes(self) -> None:
        """Lanczos works from zero outward, so it can miss a very negative stiffness."""
        factors = self._projection.preconditioners
        K, _, M = (diagonal_of(C.terms[0]) for C in self._projection.equations.coefficients)
        shift = abs(factors.energy.shift) ** 2
        # Each of these is a Rayleigh quotient, and so no lower than the lowest eigenvalue.
        bound = float((K / M).min(initial=np.inf))
        if factors.solver(factors.energy).definite is False:
            bound = min(bound, -shift)
        if self._team.any(bound < 0 and self._values[0] > bound / 2):
            raise ConvergenceError("the mean stiffness is negative in a shape that was not found")

    def rank(self) -> Coverage:
        """Rank the modes in ever wider bands, until the band is closed or too wide."""
        projection, goal, asked = self._projection, self._goal, self._request.max_frequency
        # Some band has to be covered whatever the modes turn out to be.
        while self._try_to_widen(self._edge(0.0 if self._by_growth else np.inf)):
            pass
        while True:
            complete = self._cut == np.inf
            goal.band = np.inf if complete else self._cut * self._stretch(1)
            # The low modes, which the bounds leave out, may be modulated more deeply.
            goal.reach = np.inf if complete or not self._bounds else 2 * self._bounds.reach
            goal.pumping, goal.surveyed = self._pumping(), 0
            if self._bounds and self._bounds.edge(0.0) < self._cut < np.inf:
                goal.compliance = 1 / (
                    2 * self._cut * float(self._bounds.decay(np.array(self._cut)))
                )
            projection.run(goal)
            if complete:
                return Coverage(np.inf, "All modes of the system were ranked.")
            threshold = self._team.broadcast(goal.threshold)
            edge = self._edge(threshold)
            if not (self._add_creeping_modes(threshold) or self._try_to_widen(edge)):
                if self._needed(edge) > self._cut:
                    return self._beyond_the_band(threshold, edge)
                if (mixed := self._first_mixed()) < asked:
                    return Coverage(mixed, _MIXED.format(mixed))
                return Coverage(np.inf if edge <= self._cut else asked, self._evidence(edge))

    def _first_mixed(self) -> float:
        """The lowest frequency of a mode that the modulation mixes with those above the band."""
        if self._by_growth or not self._bounds or not self._bounds.beta:
            return np.inf
        first = self._team.broadcast(self._goal.ill_conditioned)
        # Such modes reach far beyond the edge at which the mixing ends, so any band may cut them.
        return first if self._mixing_edge(self._bounds) else np.inf

    def _needed(self, edge: float) -> float:
        asked = _MARGIN * self._request.max_frequency + self._system.omega
        return min(edge, asked / self._stretch(0))

    def _try_to_widen(self, edge: float) -> bool:
        """Take a step, if the band can be closed; or else up to the resonances that matter."""
        needed, asked = self._needed(edge), self._request.max_frequency < np.inf
        log.info("%d undamped modes reach %.4g, of %.4g", self._count, self._cut, needed)
        if needed <= self._cut:
            return False
        if self._whole_is_cheap():
            self._projection.fill()
            self._count, self._cut = self._projection.basis.size, np.inf
            return True
        most = _MAX_MODES if asked else _AFFORDABLE
        if not asked and (needed == np.inf or self._count_at(needed) > most):
            reach = self._bounds.reach if self._bounds else np.inf
            # Where the modulation could feed any mode, go as far as engineers do.
            needed, most = (reach, most) if reach < np.inf else (np.inf, _USUAL)
        if needed <= self._cut or self._count + 1 >= most:
            return False
        # The threshold and the bounds improve with the band, so a wide one may yet close early.
        limit = min(needed, self._cut * 2 ** (1 / self._growth_of_count()))
        self._widen(self._count + 2, limit, most)
        return True

    def _stretch(self, side: int) -> float:
        """The least (0) or largest (1) ratio of the system's frequencies to the factored ones."""
        if self._bounds is None:
            return 1.0
        return float(np.sqrt(self._bounds.stiffness[1] if side else self._bounds.mean))

    def _pumping(self) -> float:
        """That of the low modes, which the bounds leave out: half the swing of the small A."""
        projected = self._projection.projected

        def swing() -> float:
            A = projected.system.A
            low = np.repeat(projected.speeds <= min(self._goal.band, self._goal.reach), 2)
            terms = (term.array[np.ix_(low, low)] for term in A.terms[1:])  # type: ignore[attr-defined]
            return sum(
                a * np.linalg.norm(M, 2) for a, M in zip(A.amplitudes[1:], terms, strict=True)
            )

        own = self._bounds.pumping if self._bounds else 0.0
        return float(own + self._team.on_root(swing) / 2) if self._by_growth else 0.0

    def _widen(self, count: int, frequency: float, most: int) -> None:
        projection = self._projection
        values = self._lowest.converge(count, frequency**2, most)
        self._count, self._cut = len(values) - 1, float(np.sqrt(abs(values[-1])))
        self._refresh()
        if self._count + 1 == projection.basis.layout.n:
            self._cut = np.inf
        else:
            complement = Complement(projection, self._vectors[:, : self._count], self._cut)
            self._bounds = energy_bounds(projection, complement)
            log.debug("above %.4g: %s", self._cut, self._bounds)

    def _refresh(self) -> None:
        projected = self._projection.projected
        self._values, self._vectors = self._team.on_root(lambda: self._lowest.pairs(projected))

    def _growth_of_count(self) -> float:
        """The power p in count ∝ frequencyᵖ: ½ for a beam, 1 for a plate, 3 for a solid."""
        half = np.sqrt(abs(self._values[self._count // 2]))
        return float(np.clip(np.log(2) / np.log(max(self._cut / (half or 1e-300), 1.01)), 0.5, 3))

    def _count_at(self, frequency: float) -> float:
        count = self._count * (frequency / self._cut) ** self._growth_of_count()
        return float(min(count, self._projection.basis.layout.n))

    def _whole_is_cheap(self) -> bool:
        n, system = self._system.n, self._system
        steps = 1.0
        if not system.time_invariant:
            fastest = np.sqrt(abs(self._values[-1]))
            steps = max(32.0, 2.5 * fastest / system.omega)
        return bool(steps * max(n, 100) ** 3 <= _WHOLE_WORK) and self._whole_is_accurate()

    def _whole_is_accurate(self) -> bool:
        """Whether the band stands clear of the top frequency's rounding, which a penalty denies."""
        K, _, M = (C.terms[0] for C in self._projection.equations.coefficients)
        top = self._team.max((np.abs(diagonal_of(K)) / diagonal_of(M)).max(initial=0.0))
        return bool(top * np.sqrt(EPSILON) <= self._cut**2)

    def _add_creeping_modes(self, threshold: float) -> bool:
        """A stiff dashpot makes a slow mode of a fast shape, which the undamped modes lack."""
        if self._bounds is None or not self._by_growth or threshold == -np.inf:
            return False
        found = self._bounds.relaxation
        slow = found.values * (self._bounds.pumping - threshold) > 0.5
        return bool(slow.any() and self._projection.append([found.vectors[:, slow]]))

    def _edge(self, threshold: float) -> float:
        """The frequency above which no mode can be among the wanted ones."""
        bounds = self._bounds
        if self._cut == np.inf:
            return 0.0
        if bounds is None or threshold == -np.inf:
            return 1.3 * self._cut
        if self._by_growth:
            # Ties need not be broken.
            return bounds.edge(-threshold - 1e-7 * abs(threshold))
        damped = bounds.edge(bounds.pumping)
        if not bounds.beta or damped > self._cut:
            return damped if bounds.beta else np.inf
        if (mixing := self._mixing_edge(bounds)) > self._cut:
            return mixing
        self._refresh()
        beyond = hermitian(self._vectors[:, self._count :]) / np.sqrt(
            self._values[self._count :, None]
        )
        basis = self._projection.basis
        compliance = np.prod([np.linalg.norm(beyond @ basis.observe(b)[0]) for b in self._loads])
        w = self._cut * 1.2 ** np.arange(100)
        gain = max(float((w / (2 * bounds.decay(w))).max()), 1.0)
        hidden = self._team.broadcast(_DOMINANCE_MARGIN * compliance * gain)
        return self._cut * (1.0 if hidden <= threshold else 1.3)

    def _mixing_edge(self, bounds: EnergyBounds) -> float:
        """The frequency up to which the modulation couples modes faster than they decay.

        Where it also spans their spacing, it mixes them into ill-conditioned modes, whose residues
        are large and cancel. Their dominance has no bound.
        """
        projected = self._projection.projected

        def depth() -> float:
            A, upper = (
                projected.system.A,
                slice(self._count + self._count % 2 + 1, 2 * self._count, 2),
            )
            sizes = sum(
                a * np.linalg.norm(term.array[upper], axis=1)  # type: ignore[attr-defined]
                for a, term in zip(A.amplitudes[1:], A.terms[1:], strict=True)
            )
            speeds = np.repeat(projected.speeds, 2)[upper]
            return float(np.median(np.sqrt(2) * sizes / speeds))

        epsilon = self._team.on_root(depth)
        edge = epsilon / (2 * bounds.beta)
        dense = edge and epsilon * self._growth_of_count() * self._count_at(edge) > 4
        return edge if dense else 0.0

    def _add_static_shapes(self) -> None:
        """Add K⁻¹ b and K⁻¹ c. What they have beyond the band bounds the residues there."""
        projection = self._projection
        span, factors = projection.span, projection.preconditioners
        for port, scales in zip(projection.ports, (span.rows, span.columns), strict=True):
            assert port is not None
            amplitudes = np.linalg.norm(port.waveforms.fourier(port.bandwidth), axis=1)
            loads = np.hstack(list(port.terms * amplitudes[:, None, None])) * scales[:, None]
            if loads.shape[1] > _PORT_MIXES:  # random mixes keep the sums of squares
                signs = np.random.default_rng(0).choice([-1, 1], (loads.shape[1], _PORT_MIXES))
                loads = loads @ signs / np.sqrt(_PORT_MIXES)
            self._loads.append(loads)
        projection.append([factors.apply(factors.energy, np.hstack(self._loads))])

    def _evidence(self, edge: float) -> str:
        ranked = (
            f"The modes were ranked in a basis that holds the lowest {self._count} undamped ones"
        )
        if edge > self._cut:
            return f"{ranked}, which covers frequencies up to {self._request.max_frequency:.6g}."
        reason = "damping outweighs what the modulation can feed in"
        if not self._by_growth:
            reason = "damping, and the ports' residual compliance, leave no mode as dominant"
        return f"{ranked}. Above {self._cut:.4g}, {reason}."

    def _beyond_the_band(self, threshold: float, edge: float) -> Coverage:
        """Say how far the search went. A small structure's faster modes can be judged frozen."""
        covered = self._cut * self._stretch(0)
        evidence = f"The modes were ranked up to the frequency {covered:.4g}. "
        adiabatic = self._bounds is not None and self._bounds.reach <= self._cut
        if (
            adiabatic
            and self._projection.basis.layout.n <= MAX_UNKNOWNS
            and self._whole_is_accurate()
        ):
            exponents, residues = frozen_modes(self._projection, not self._by_growth)
            fast = np.abs(exponents.imag) > covered / _MARGIN
            # The phases are few, so a rival may lie a little behind. A tie need not be broken.
            tied = np.abs(exponents.real - threshold) <= 1e3 * EPSILON * np.abs(exponents).max()
            rivals = (exponents.real + 0.05 * np.abs(exponents.real) > threshold) & ~tied
            if not self._by_growth:
                decays = np.maximum(np.abs(exponents.real), NEUTRAL * np.abs(exponents))
                rivals = _DOMINANCE_MARGIN * residues > threshold * decays
            first = np.abs(exponents.imag[fast & rivals]).min(initial=np.inf)
            evidence += "Faster ones cannot resonate, and with the coefficients frozen "
            if first == np.inf:
                return Coverage(np.inf, f"{evidence}none comes near those listed.")
            slowest = -exponents.real[fast].max()
            evidence += f"they decay at the rate {slowest:.3g} or more, but one near {first:.4g}"
            return Coverage(max(covered, first / _MARGIN), f"{evidence} may belong in the list.")
        if edge < np.inf:
            return Coverage(covered, f"{evidence}Modes up to {edge:.3g} may belong in the list.")
        evidence += (
            "The damping does not grow with frequency, so faster ones may belong in the list"
        )
        return Coverage(
            covered, evidence + (", though they cannot resonate." if adiabatic else ".")
        )
