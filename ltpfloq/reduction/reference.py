"""What models are measured against: the stable part of the system, known to a stated error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ltpfloq.analysis.feedthrough import has_algebraic_part
from ltpfloq.analysis.series import added
from ltpfloq.analysis.system_transfer import SystemTransfer
from ltpfloq.analysis.transfer import phv_gain
from ltpfloq.engines.choice import read_choice
from ltpfloq.engines.selection import select_engine
from ltpfloq.errors import ConvergenceError, LTPError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.deflation import deflated_ports
from ltpfloq.reduction.bases import Bases
from ltpfloq.reduction.dense_system import DenseSystem
from ltpfloq.reduction.error_meter import FINEST
from ltpfloq.reduction.floquet_part import FloquetPart, mean_modes, rings
from ltpfloq.reduction.harmonic_part import HarmonicPart, has_many_harmonics
from ltpfloq.reduction.port_isolation import Realised
from ltpfloq.reduction.small_system import (
    SmallSystem,
    condensed_system,
    projected_system,
    whole_system,
)
from ltpfloq.reduction.standard_form import MAX_HARMONICS
from ltpfloq.routes.projection.response_basis import ResponseBasis
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Port
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate

_T = TypeVar("_T")
StablePart = HarmonicPart | FloquetPart

#: The reference is kept this many times more accurate than the model that is measured against it.
MARGIN = 15.0
# Numbers of states, for a periodic system and for a constant one.
_UNPROJECTED = (150, 400)
_LARGEST = (900, 2000)
# A structure's few low modes are found sooner than all the modes of more states than this.
_UNPROJECTED_STRUCTURE = 60
# Up to this many unknowns, a true shifted solve costs little beside the rest.
_CONFIRMED = 40_000


class Reference:
    """A small system whose PHV follows that of the stable part to within `error` times `peak`.

    Every method is collective. The stable part itself is on rank 0 alone; see `ask`.
    """

    _small: SmallSystem
    _part: StablePart

    def __init__(
        self,
        system: PeriodicSystem,
        lasting: Sequence[ModeBlock],
        kept: Sequence[ModeBlock],
        D: Array,
        solver: object,
        band: float,
        keep_bases: bool,
    ) -> None:
        """`lasting` modes are left out and `kept` ones held exactly; D is the feedthrough."""
        self.error, self.peak, self._noise = np.inf, 0.0, 0.0
        self._lasting, self._kept, self._D, self._solver = lasting, kept, D, solver
        self._band, self._keep_bases = band, keep_bases
        self._algebraic = has_algebraic_part(system)
        most = _UNPROJECTED_STRUCTURE if system.fields == 2 else _UNPROJECTED[system.time_invariant]
        #: Whether the small system is a projection.
        self.projected = system.n > most and not self._algebraic
        # A plug-in knows only the user's own matrices, and a structure's projection needs M and K.
        solved = self.projected or self._algebraic
        choice = read_choice(solver)
        fixed = solved and not (choice.plugin is None and choice.stiffness is None)
        fixed |= self.projected and system.fields == 2
        self._system, self._rows, self._columns = equilibrate(system, not fixed)
        self._fields = system.fields
        self._resources = ExitStack()
        self._basis: ResponseBasis | None = None
        self._earlier: DenseSystem | None = None
        self._in_floquet: bool | None = None
        self._basis_doubt = self._projection_error = np.inf
        self._floor, self._stable, self._started = 0.0, True, False

    @property
    def doubt(self) -> float:
        """The part of the error that is a bound rather than a measurement, with rounding."""
        return self._projection_error + self._noise

    def close(self) -> None:
        """Release the solvers."""
        self._resources.close()

    def ask(self, question: Callable[[StablePart], _T]) -> _T:
        """Work with the stable part on rank 0, and give every rank the result."""
        return self._system.team.on_root(lambda: question(self._part))

    def refine(self, tol: float) -> None:
        """Bring `error` below `tol`, if that can be done."""
        tol = max(tol, FINEST)
        if not self._started:
            self._start(tol)
        basis = self._basis
        while basis and self._projection_error > (goal := self._goal(tol)) and not basis.exhausted:
            self._advance(basis, tol, goal)
        self._take(lambda: self._tightened(tol))
        self.error = self._projection_error + self._floor
        if not self._stable:
            raise ConvergenceError("no stable projection of the system's stable part was found")

    def modes_may_win(self, order: int, error: float | None, reached: float, cheap: bool) -> bool:
        """Whether the system's own modes may beat a model of this order that `reached` its error.

        Where they are `cheap` to find, and to measure, doing as well is enough.
        """
        own_modes = cheap and not self.projected and not has_many_harmonics(self._system)

        def forecast(part: StablePart) -> bool:
            if isinstance(part, HarmonicPart):
                bound = 4 * max(reached, error or 0.0, FINEST)
                return cheap or part.modal_forecast(order, self._earlier) <= bound
            tie = own_modes and part.meter.cheap
            if error is not None and reached <= error:
                fewer = order if tie else order - 1
                return fewer >= 0 and part.modal_error(fewer, error, round_up=False) <= error
            own = reached - self.error
            bound = 1.01 * own + self.error + FINEST if tie else own / 1.01
            return part.modal_error(order, bound, round_up=True) <= bound

        return self.ask(forecast)

    def full_bases(self, found: Realised) -> Bases:
        """The bases of a model of the stable part, in the states of the full system."""
        small = self.ask(lambda part: part.in_small_states(found.right, found.left))
        right, left = self._small.lifted(*small, found.model.doubled)
        columns = self._columns[:, None]
        return Bases(self._system.layout, right * columns, left / columns, self._fields)

    def stable_system(self) -> PeriodicSystem:
        """The full system with ports that neither drive nor see the lasting modes."""
        system, lasting = self._system, self._in_scale(self._lasting)
        if not lasting:
            return system
        ports = []
        for adjoint, port in enumerate(system.require_ports("a reduced model")):
            reach = max(block.harmonics for block in lasting)
            N = min(port.bandwidth, MAX_HARMONICS) + min(2 * reach, 2 * MAX_HARMONICS)
            columns = deflated_ports(system, lasting, port.harmonics(N), bool(adjoint))
            ports.append(Port.of_harmonics(columns, system.omega, system.real))
        return replace(system, B=ports[0], C=ports[1])

    def _in_scale(self, blocks: Sequence[ModeBlock]) -> list[ModeBlock]:
        return [block.lifted().scaled(1 / self._rows, 1 / self._columns) for block in blocks]

    def _goal(self, tol: float) -> float:
        """No projection need be much better than what is made of it."""
        return max(tol, self._floor / 2)

    def _start(self, tol: float) -> None:
        system, self._started = self._system, True
        if not (self.projected or self._algebraic):
            self._adopt(whole_system(system), tol)
            self._projection_error = 0.0
            return
        engine = self._resources.enter_context(select_engine(system))
        if self._algebraic:
            self._adopt(condensed_system(system, engine, self._solver, self._D, _LARGEST[1]), tol)
            self._projection_error = self._mismatch([0.0, system.rate])
            return
        most = _LARGEST[system.time_invariant]
        self._basis = basis = ResponseBasis(system, engine, self._solver, most, self._band)
        for block in self._in_scale([*self._lasting, *self._kept]):
            basis.include(block)
        basis.start()

    def _advance(self, basis: ResponseBasis, tol: float, goal: float) -> None:
        """Grow the basis, and judge the new projection by how far it moved from the last."""
        system, team = self._system, self._system.team
        if np.isfinite(self._projection_error):
            target = self._basis_doubt * min(0.5 * goal / self._projection_error, 0.1)
        else:
            basis.grow(min(300 * goal, 0.1))
            if self._fields == 2 and system.n <= _UNPROJECTED[1] and self._is_crowded(basis, tol):
                basis.grow(0.0)
            if basis.complete:
                self._adopt(projected_system(system, basis, tol), tol)
                self._projection_error = 0.0
                return
            self._adopt(projected_system(system, basis, tol), tol, measured=False)
            # A round adds several vectors to a structure's basis, and its doubt is far too large.
            fall = 2 if self._fields == 2 else 10
            self._basis_doubt, target = basis.doubt, basis.doubt / fall
        older = [self._part] if team.rank == 0 else []
        basis.grow(target)
        self._adopt(projected_system(system, basis, tol), tol)
        if basis.complete:
            self._projection_error = 0.0
            return

        def movement(part: StablePart) -> float:
            if isinstance(older[0], HarmonicPart):
                self._earlier = older[0].dense
                older[0].response.tighten(0.3 * min(goal, 1e-3) * part.peak)
            return part.meter.spot_check(older[0].response) / part.peak

        progress = 1.0 if basis.exhausted else 3 * basis.doubt / (self._basis_doubt or 1.0)
        error = self.ask(movement) * float(np.clip(progress, 0.03, 1.0))
        self._basis_doubt = basis.doubt
        if error <= goal or basis.exhausted:
            error = max(error, self._mismatch([]))
            if not self.ask(lambda part: part.stable):
                error = max(error, 100 * goal)
        self._projection_error = error

    def _is_crowded(self, basis: ResponseBasis, tol: float) -> bool:
        """Whether most modes matter, so that one whole system costs less than its projections."""

        def crowded() -> bool:
            heights = mean_modes(basis.small).within(self._band)
            return bool(np.mean(heights > tol * heights.max()) > 0.9)

        return not self._system.time_invariant and self._system.team.on_root(crowded)

    def _adopt(self, small: SmallSystem, tol: float, measured: bool = True) -> None:
        self._small = small
        self._take(lambda: self._stable_part(tol, measured), measured)

    def _take(self, make: Callable[[], StablePart], measured: bool = True) -> None:
        """Make the stable part on rank 0, and tell every rank how good it is."""

        def work() -> tuple[float, float, float, bool]:
            self._part = part = make()
            return (part.peak, part.error, part.noise, part.stable) if measured else (0, 0, 0, True)

        self.peak, self._floor, self._noise, self._stable = self._system.team.on_root(work)

    def _stable_part(self, tol: float, measured: bool) -> StablePart:
        """In Floquet coordinates if modes ring or coefficients jump, and otherwise in harmonics."""
        small, full = self._small.periodic, self._system
        assert small is not None
        small = replace(small, D=self._D)
        if self._in_floquet is None:
            if has_many_harmonics(full):
                # Condensing has cut the harmonics off already.
                self._in_floquet = not self._algebraic
            else:
                self._in_floquet = (not full.constant or self._band < np.inf) and rings(small)
        if self._in_floquet:
            try:
                # A structure's mean is a good guide, and its first projection only a yardstick.
                structure = self._fields == 2
                checked = measured or not structure
                part = FloquetPart(
                    small, self._lasting, tol, self._band, self._keep_bases, structure, checked
                )
                return self._or_harmonic(part, tol)
            except (LTPError, np.linalg.LinAlgError):
                self._in_floquet = False
        return HarmonicPart(small, full, self._lasting, tol, self._band)

    def _tightened(self, tol: float) -> StablePart:
        part = self._part
        part.tighten(tol)
        return self._or_harmonic(part, tol) if isinstance(part, FloquetPart) else part

    def _or_harmonic(self, part: FloquetPart, tol: float) -> StablePart:
        """The harmonic form instead, if the modes leave out too much and it does better.

        That happens in diffusion, where many broad modes cancel. What a structure's modes leave
        out rings faster still, and no time grid would resolve it; nor do harmonics
        hold growth by decades.
        """
        if self._fields == 2 or part.grows or part.remainder <= MARGIN / 2 * tol:
            return part
        assert self._small.periodic is not None
        small = replace(self._small.periodic, D=self._D)
        try:
            other = HarmonicPart(small, self._system, self._lasting, tol, self._band)
        except ConvergenceError:
            return part
        self._in_floquet = not (other.error < part.error and other.stable)
        return part if self._in_floquet else other

    def _mismatch(self, frequencies: Sequence[float]) -> float:
        """The largest relative difference from true solves with the full system, if they are cheap.

        They are made at these frequencies, and where the last errors peaked. Harmonic solves stall
        on structures and at jumps.
        """
        system = self._system

        def points(part: StablePart) -> Array | None:
            if isinstance(part, FloquetPart) or has_many_harmonics(system):
                return None
            if self.projected and (self._fields == 2 or not _is_cheap(system, part)):
                return None
            # A step to the right keeps the solves off the neutral modes, which no port sees.
            decay = 0.3 * np.abs(part.dense.mean_eigenvalues.real).min(initial=system.rate)
            chosen = np.clip([*part.meter.worst[-3:], *frequencies], -self._band, self._band)
            return np.asarray(np.unique(chosen) - 1j * decay * bool(self._lasting))

        if (where := self.ask(points)) is None:
            return 0.0
        with SystemTransfer(self.stable_system(), solver=self._solver) as transfer:
            true = [transfer.phv(1j * nu, near_poles=False) for nu in where]
        own = self.ask(lambda part: part.response.values(where))
        differences = [phv_gain(added(g, -h)) for g, h in zip(true, own, strict=True)]
        return float(system.team.max(max(differences))) / self.peak


def _is_cheap(system: PeriodicSystem, part: HarmonicPart) -> bool:
    width = part.response.values(np.zeros(1)).shape[-1]
    return system.time_invariant or system.n * width <= _CONFIRMED
