"""Following Floquet modes as a parameter changes."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ltpfloq.errors import ConvergenceError, InputError, warn
from ltpfloq.modes import tracking
from ltpfloq.modes.dominant import dominant_modes
from ltpfloq.modes.result import Modes
from ltpfloq.modes.rightmost import rightmost_modes
from ltpfloq.system.arguments import one_of, whole_number
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team
from ltpfloq.system.threads import one_blas_thread

UNKNOWN = "unknown"
_COLUMNS = ("exponents", "multipliers", "dominance", "errors")
_log = logging.getLogger("ltpfloq")


@dataclass(frozen=True)
class _Point:
    """What is kept of the modes at one value. `before` indexes those at the value before."""

    columns: dict[str, Array]
    before: Array
    verdict: str
    complete: bool
    solves: int


class Sweep:
    """Modes followed along a parameter. Everything is the same on all ranks.

    The tables have a row for each value and a column for each branch, that is, one mode followed by
    its eigenfunctions. A branch is NaN where its mode was not among those found, and a mode that
    leaves the list and comes back starts a new branch.

    Attributes:
        values: the parameter values, as a list.
        exponents, multipliers, dominance, errors: tables of the like-named attributes of `Modes`.
            Exponents are centred, so their imaginary parts may jump by ω along a branch.
        verdicts: `Modes.verdict` at each value, or "unknown" where the search did not converge.
        complete: `Modes.complete` at each value.
        solves: the linear solves spent at each value.
    """

    def __init__(self, values: Sequence[Any], points: Sequence[_Point]) -> None:
        """Internal."""
        rows, branches, total = [], np.zeros(0, int), 0
        for point in points:
            fresh = point.before < 0
            branches = np.append(branches, 0)[point.before]
            branches[fresh] = total + np.arange(fresh.sum())
            total += int(fresh.sum())
            rows.append(branches)

        def table(name: str, kind: type) -> Array:
            entries: Array = np.full((len(points), total), np.nan, kind)
            if kind is complex:
                entries.imag = np.nan  # so that a plot of frequencies leaves the same gaps
            for row, columns, point in zip(entries, rows, points, strict=True):
                row[columns] = point.columns[name]
            return entries

        self.values = list(values)
        self.exponents = table("exponents", complex)
        self.multipliers = table("multipliers", complex)
        self.dominance = table("dominance", float)
        self.errors = table("errors", float)
        self.verdicts = [point.verdict for point in points]
        self.complete: Array = np.array([point.complete for point in points])
        self.solves: Array = np.array([point.solves for point in points])

    def __repr__(self) -> str:
        values, branches = self.exponents.shape
        return f"<Sweep of {values} values, {branches} branches, {self.complete.sum()} complete>"


@one_blas_thread
def sweep(
    build: Callable[..., LTPSystem],
    values: Iterable[Any],
    count: int = 6,
    *,
    which: str = "dominant",
    comm: Any = None,
    groups: int | None = None,
    callback: Callable[[Any, Modes], object] | None = None,
    **options: Any,
) -> Sweep:
    """Find the modes of `build(value)` for each value, starting from those of the value before.

    Modes are followed by their eigenfunctions, so branches keep their identity where exponents
    cross. A value at which the search does not converge gives a warning and the modes that did.

    Args:
        build: makes the system. Its states must be the same for all values; its period need not.
        values: the parameter values, of any type, ordered so that neighbours are alike.
        count: how many modes to find at each value.
        which: "dominant" for `dominant_modes`, or "rightmost" for `rightmost_modes`.
        comm: the ranks that call `sweep`; by default the world.
        groups: split these ranks into so many sub-communicators, each with a run of the values.
            With `groups` or `comm`, the call is `build(value, comm=...)`.
        callback: called as `callback(value, modes)` on the ranks that hold `modes`. Save or draw
            eigenfunctions there: the result keeps none.
        options: passed on to the search.
    """
    searches = {"dominant": dominant_modes, "rightmost": rightmost_modes}
    search = partial(searches[one_of("which", which, searches)], count=count, **options)
    values = _checked_values(values)
    for name, function in (("build", build), ("callback", callback or len)):
        if not callable(function):
            raise InputError(f"{name} must be a function, found {type(function).__name__}")
    for name in {"start", "checkpoint"} & options.keys():
        raise InputError(f"{name} belongs to one system, not to a sweep; save modes in a callback")
    if comm is None and groups is None:
        return Sweep(values, _follow(build, values, search, callback))
    team = Team.of(comm)
    groups = 1 if groups is None else whole_number("groups", groups, 1)
    if groups > team.size:
        raise InputError(f"groups must be at most the {team.size} rank(s), found {groups}")
    return Sweep(
        values, _in_groups(team, min(groups, len(values)), build, values, search, callback)
    )


def _checked_values(values: Any) -> list[Any]:
    listed = [] if isinstance(values, str) or not np.iterable(values) else list(values)
    if not listed:
        raise InputError(f"values must be a list of one or more parameters, found {values!r:.60}")
    return listed


def _follow(
    build: Callable[[Any], LTPSystem],
    values: Sequence[Any],
    search: Callable[..., Modes],
    callback: Callable[[Any, Modes], object] | None,
    unreported: int = 0,
    ranks: int | None = None,
) -> list[_Point]:
    """Search at each value in turn. The first `unreported` are not passed to the callback."""
    points: list[_Point] = []
    previous: tuple[PeriodicSystem, Modes, tracking.Projectors] | None = None
    for index, value in enumerate(values):
        system = build(value)
        core = _checked_system(system, value, previous[0] if previous else None, ranks)
        _log.info("sweep: value %d of %d, %.40r", index + 1, len(values), value)
        try:
            modes = search(system, start=previous[1] if previous and len(previous[1]) else None)
            verdict = modes.verdict
        except ConvergenceError as error:
            warn(f"At the value {value!r:.60} only the converged modes are kept: {error}")
            modes = error.modes or Modes([], [], omega=core.omega, system=core)
            verdict = "unstable" if modes.verdict == "unstable" else UNKNOWN
            modes.complete = False
        before, projectors = np.full(len(modes), -1), tracking.projectors(core, modes)
        if previous:
            before = tracking.predecessors(tracking.overlaps(core.team, previous[2], projectors))
        columns = {name: getattr(modes, name) for name in _COLUMNS}
        points.append(_Point(columns, before, verdict, modes.complete, modes.solves))
        if callback is not None and index >= unreported:
            callback(value, modes)
        previous = core, modes, projectors
    return points


def _checked_system(
    system: Any, value: Any, previous: PeriodicSystem | None, ranks: int | None
) -> PeriodicSystem:
    call = f"build({value!r:.60})"
    if not isinstance(system, LTPSystem):
        raise InputError(f"{call} must return an LTPSystem, found {type(system).__name__}")
    core = system._core
    if ranks not in (None, core.team.size):
        raise InputError(
            f"{call} must build on the comm it is given, of {ranks} rank(s), "
            f"found a system on {core.team.size}"
        )
    if previous and not np.array_equal(previous.layout.offsets, core.layout.offsets):
        raise InputError(
            f"{call} must have the {previous.n} states of the system before it, shared among the "
            f"ranks in the same way, found {core.n}"
        )
    return core


def _in_groups(
    team: Team,
    groups: int,
    build: Callable[..., LTPSystem],
    values: Sequence[Any],
    search: Callable[..., Modes],
    callback: Callable[[Any, Modes], object] | None,
) -> list[_Point]:
    """Each group repeats the last value of the one before, so no eigenfunction has to travel."""
    if groups == 1:
        return _follow(partial(build, comm=team.comm), values, search, callback, 0, team.size)
    colour = team.rank * groups // team.size
    group = Team(team.comm.Split(colour, team.rank))
    repeated = int(colour > 0)
    start, stop = (len(values) * edge // groups for edge in (colour, colour + 1))
    try:
        with team.together(InputError):
            share, build = values[start - repeated : stop], partial(build, comm=group.comm)
            mine = _follow(build, share, search, callback, repeated, group.size)
    finally:
        group.comm.Free()
    points, *runs = (run for run in team.allgather(mine if group.rank == 0 else []) if run)
    for twin, first, *rest in runs:
        same = tracking.same_modes(points[-1].columns["exponents"], twin.columns["exponents"])
        points += [replace(first, before=np.append(same, -1)[first.before]), *rest]
    return points
