"""Which preconditioners to try for sE − L, weakest and cheapest first."""

from __future__ import annotations

from dataclasses import dataclass

from ltpfloq.engines.backend import Options
from ltpfloq.engines.choice import SolverChoice
from ltpfloq.engines.harmonic_operator import HarmonicOperator
from ltpfloq.engines.preconditioners import (
    HarmonicSweep,
    MatrixInverse,
    Preconditioner,
    TimeSweep,
    UserSolver,
)
from ltpfloq.engines.protocols import SpatialSolver
from ltpfloq.engines.spatial import (
    ITERATION_LIMIT,
    approximate_inverse,
    default_method,
    mean_rows,
)
from ltpfloq.engines.structure import has_mean_entries, is_real, structure_of
from ltpfloq.errors import InputError

# Sizes of the whole matrix and of its factors, in entries, up to which a direct solve is ...
_FIRST_ORDER, _FIRST_FILL = 1000, 8  # ... the fastest of all,
_CHEAP = 2e7  # ... cheaper than a few hundred iterations,
_AFFORDABLE = 3e8  # ... and possible, on each rank.
_REFINEMENTS = 20
_SPATIAL_KINDS = ("block-diagonal", "gauss-seidel", "time-sweep")


@dataclass(frozen=True)
class Rung:
    """A kind of preconditioner, its spatial method, and the iterations it is allowed."""

    kind: str
    method: str = "lu"
    limit: int = ITERATION_LIMIT

    def __str__(self) -> str:
        return (
            f"{self.kind} {self.method}" if self.kind in (*_SPATIAL_KINDS, "direct") else self.kind
        )


DIRECT = Rung("direct", limit=_REFINEMENTS)
_PIVOTED = Rung("direct", "pivoted", _REFINEMENTS)


def ladder(operator: HarmonicOperator, choice: SolverChoice) -> list[Rung]:
    """The user's choice, if any, and then those that suit the system."""
    system, backend = operator.system, operator.backend
    if not system.assembled:
        return [_matrix_free_rung(operator, choice)]
    automatic = _automatic(operator, backend.customised(choice.options))
    if DIRECT in automatic or choice.name == "direct":
        automatic.append(_PIVOTED)
    if choice.name == "auto":
        return automatic
    chosen = _chosen(operator, choice)
    return [chosen, *(rung for rung in automatic if rung != chosen)]


def _chosen(operator: HarmonicOperator, choice: SolverChoice) -> Rung:
    if choice.plugin is not None:
        return Rung("plug-in solver" if choice.offers("shifted") else "plug-in preconditioner")
    if choice.name == "direct":
        return DIRECT
    method = choice.method or default_method(operator.backend, operator.system)
    if choice.method is not None or choice.name == "auto" or operator.system.time_invariant:
        return Rung("block-diagonal", method)
    return Rung(choice.name, method)


def _matrix_free_rung(operator: HarmonicOperator, choice: SolverChoice) -> Rung:
    mean = has_mean_entries(operator.system)
    if choice.plugin is not None or (mean and choice.name not in ("direct", "time-sweep")):
        return _chosen(operator, choice)
    if choice.name != "auto":
        raise InputError(
            f"solver={choice.name!r} needs the entries of A and E, but they are matrix-free; "
            "give a preconditioner of your own"
        )
    return Rung("no preconditioner", limit=5 * ITERATION_LIMIT)


def _automatic(operator: HarmonicOperator, customised: bool) -> list[Rung]:
    system, width = operator.system, 2 * operator.harmonics + 1
    method = default_method(operator.backend, system)
    # Options for the Krylov method or the preconditioner ask for an iterative solve.
    asked = [Rung("block-diagonal", method)] if customised else []
    if operator.layout.n <= _FIRST_ORDER or (system.time_invariant and method == "lu"):
        return [*asked, DIRECT]
    fill = structure_of(system).fill
    entries = fill * system.n * width * (1 if system.time_invariant else width)
    if fill <= _FIRST_FILL and entries <= _AFFORDABLE * system.team.size:
        return [*asked, DIRECT]
    if entries <= _CHEAP:
        return [*asked, Rung("block-diagonal", method, 80), DIRECT]
    rungs = [Rung("block-diagonal", method)]
    if not system.time_invariant:
        rungs = [Rung("block-diagonal", method, 100), Rung("time-sweep", method, 150), *rungs]
    if method != "lu" and fill * system.n * width <= _AFFORDABLE * system.team.size:
        rungs.append(Rung("block-diagonal"))
    if entries <= _AFFORDABLE * system.team.size:
        rungs.append(DIRECT)
    return [*asked, *rungs]


def _light_fill(operator: HarmonicOperator) -> bool:
    """Will the whole matrix's factors be too sparse to repay a multifrontal code?"""
    if operator.layout.n <= _FIRST_ORDER:
        return True
    dimension = structure_of(operator.system).dimension
    return dimension <= (2 if operator.system.time_invariant else 0)


def build(
    rung: Rung,
    operator: HarmonicOperator,
    shift: complex,
    choice: SolverChoice,
    options: Options | None,
) -> Preconditioner:
    """Set up a rung's preconditioner at a shift."""
    system, backend = operator.system, operator.backend
    # Incomplete factors and multigrid break down on an indefinite matrix, so they stay right
    # of the axis; the Krylov method makes up for the few modes between there and the shift.
    safe = shift if rung.method == "lu" else complex(abs(shift.real), shift.imag)

    method = rung.method
    if method == "lu" and rung.kind in _SPATIAL_KINDS and structure_of(system).dimension == 3:
        method = "direct"

    def mean() -> Preconditioner:
        rows = operator.mean_rows.shifted(safe)
        return MatrixInverse(backend.inverse(operator.layout, rows, method, options), False)

    def frozen(sigma: complex, t: float) -> SpatialSolver:
        rows = sigma * system.E.at(t) - system.A.at(t)
        return backend.inverse(system.layout, rows, method, options)

    def spatial(sigma: complex) -> SpatialSolver:
        rows = mean_rows(system, sigma)
        if rung.kind == "gauss-seidel":
            return backend.inverse(system.layout, rows, method, options)
        real = is_real(system, sigma)
        return approximate_inverse(backend, system.layout, rows, sigma, choice, method, real)

    match rung.kind:
        case "direct":
            rows = operator.rows.shifted(shift)
            if rung == DIRECT and not _light_fill(operator):
                method = "direct"
            return MatrixInverse(backend.inverse(operator.layout, rows, method, options), True)
        case "block-diagonal":
            return mean()
        case "gauss-seidel" | "plug-in preconditioner":
            return HarmonicSweep(operator, safe, spatial, coupled=rung.kind == "gauss-seidel")
        case "time-sweep":
            return TimeSweep(operator, shift, frozen, mean)
        case "plug-in solver":
            return UserSolver(operator, shift, choice.plugin)
    return Preconditioner()
