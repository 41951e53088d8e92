"""A test of a user's solver or preconditioner, before it is trusted with a long run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.engines.base import BaseEngine
from ltpfloq.engines.choice import SolverChoice, read_choice
from ltpfloq.engines.harmonic_operator import HarmonicOperator
from ltpfloq.engines.iteration import iterate
from ltpfloq.engines.ladder import build, ladder
from ltpfloq.engines.protocols import Array, SpatialSolver
from ltpfloq.engines.selection import select_engine
from ltpfloq.engines.shifted import EscalatingSolver
from ltpfloq.engines.spatial import ITERATION_LIMIT, spatial_equation
from ltpfloq.engines.stiffness import plugin_preconditioner, stiffness_matrix
from ltpfloq.errors import ConvergenceError, InputError
from ltpfloq.system.arguments import whole_number
from ltpfloq.system.harmonics import inner, norms
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.matrices import combined_rows
from ltpfloq.system.threads import one_blas_thread

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout
    from ltpfloq.system.periodic import PeriodicSystem

_TOL = 1e-8


@dataclass(frozen=True)
class SolverCheck:
    """What `check_solver` found. It is true if there are no problems.

    Attributes:
        problems: one sentence for each fault.
        adjoint_error: the relative gap between y* (M x) and (M* y)* x, for random x and y.
        iterations: those of a forward and of an adjoint solve to 1e-8, if both converged.
    """

    problems: tuple[str, ...]
    adjoint_error: float
    iterations: tuple[int, int] | None

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        if self.problems or self.iterations is None:
            return "The solver has problems:\n" + "\n".join(f"- {p}" for p in self.problems)
        return (
            f"The solver passes: its adjoint is right to {self.adjoint_error:.0e}, and a solve to "
            f"{_TOL:.0e} takes {self.iterations[0]} iterations ({self.iterations[1]} adjoint)."
        )


@one_blas_thread
def check_solver(
    system: LTPSystem, solver: object, *, shift: complex | None = None, harmonics: int = 2
) -> SolverCheck:
    """Check that a solver runs, that its adjoint is its adjoint, and that solves converge with it.

    Args:
        system: the system that the solver is meant for.
        solver: anything that `solver=` takes.
        shift: where to test. By default a complex shift in the right half-plane; its real part
            is tested too, since the default method sets preconditioners up at real shifts.
        harmonics: N for the test; 0 is used for a time-invariant system.
    """
    core = core_of(system)
    depth = whole_number("harmonics", harmonics, 0) * (not core.time_invariant)
    if shift is None:
        shift = (0.6 + 0.3j) * (core.omega or 0.01 * core.rate)
    if not (isinstance(shift, int | float | complex | np.number) and np.isfinite(shift)):
        raise InputError(f"shift must be a finite number, found {shift!r}")
    engine = select_engine(core)
    assert isinstance(engine, BaseEngine)
    choice = read_choice(solver).available_on(engine).suited_to(core)
    problems: list[str] = []
    gap, iterations = np.nan, None
    try:
        if choice.stiffness is not None and core.second_order is not None:
            gap, iterations = _check_stiffness(engine, core, choice, shift.real, problems)
        if choice.stiffness is None or choice.plugin is not None:
            found = _check_adjoints(engine, core, choice, complex(shift), depth, problems)
            gap = float(np.fmax(gap, found))
            iterations = _count_iterations(engine, core, choice, complex(shift), depth)
    except ConvergenceError as error:
        problems.append(str(error).removesuffix("; test it with check_solver"))
    return SolverCheck(tuple(problems), gap, iterations)


def _check_adjoints(
    engine: BaseEngine,
    system: PeriodicSystem,
    choice: SolverChoice,
    shift: complex,
    depth: int,
    problems: list[str],
) -> float:
    with HarmonicOperator(engine, system, depth) as operator:
        rung = ladder(operator, choice)[0]
        with build(rung, operator, shift, choice, choice.options) as whole:
            harmonic = _probe(
                system.layout, depth, lambda x, adjoint: whole.apply(x, adjoint, _TOL)
            )
    findings = [(harmonic, f"at the shift {shift:.4g}")]
    spatial = engine.spatial_preconditioner(system, complex(shift.real), choice)
    if spatial is not None:
        with spatial:
            mean = _probe(system.layout, 0, partial(_on_functions, spatial))
        findings.append((mean, f"at the shift {shift.real:.4g}"))
    return _judge(findings, problems)


def _on_functions(solver: SpatialSolver, x: Array, adjoint: bool) -> Array:
    return solver.solve(x[:, :, 0].T, adjoint).T[..., None]


def _check_stiffness(
    engine: BaseEngine,
    system: PeriodicSystem,
    choice: SolverChoice,
    shift: float,
    problems: list[str],
) -> tuple[float, tuple[int, int]]:
    """The error of the adjoint of the method `stiffness`, and the iterations of two solves."""
    parts = system.second_order
    assert parts is not None
    means = [part.harmonic(0) for part in (parts.K, parts.damping, parts.M)]
    matrix = stiffness_matrix(system, combined_rows([1, shift, shift**2], means))
    inner = plugin_preconditioner(engine, system, matrix, shift, choice)
    assert inner is not None
    with inner, engine.krylov(parts.layout, {}) as krylov:
        probed = _probe(parts.layout, 0, partial(_on_functions, inner))
        gap = _judge([(probed, "on the stiffness")], problems)
        rhs = _random_functions(parts.layout, 0, 1, 3)[:, :, 0]
        forward, backward = (
            iterate(krylov, spatial_equation(matrix, inner, adjoint), rhs, _TOL, ITERATION_LIMIT)
            for adjoint in (False, True)
        )
    if failure := forward.failure or backward.failure:
        raise ConvergenceError(f"a solve with the stiffness failed ({failure})")
    return gap, (forward.iterations, backward.iterations)


def _judge(findings: list[tuple[tuple[float, float], str]], problems: list[str]) -> float:
    for (gap, nonlinearity), where in findings:
        # One that iterates inside is linear, and its own adjoint, only to its tolerance.
        if nonlinearity > 0.3:
            problems.append(f"{where} it is far from a linear map")
        elif not gap <= max(100 * _TOL, 10 * nonlinearity):
            problems.append(
                f"{where} its adjoint is off by {gap:.0e}: it must apply the "
                "conjugate transpose of the forward map"
            )
    return max(gap for (gap, _), _ in findings)


def _random_functions(layout: Layout, depth: int, count: int, seed: int) -> Array:
    entries = layout.random(2 * count * (2 * depth + 1), seed).view(complex)
    return np.ascontiguousarray(entries.reshape(-1, count, 2 * depth + 1).swapaxes(0, 1))


def _probe(
    layout: Layout, depth: int, apply: Callable[[Array, bool], Array]
) -> tuple[float, float]:
    """The relative error of the adjoint, and the relative departure from linearity."""
    team = layout.team
    x, y = (_random_functions(layout, depth, 3, seed) for seed in (1, 2))
    image = apply(x, False)
    forward, backward = inner(team, y, image), inner(team, apply(y, True), x)
    mixed = apply(x[:1] + 2j * x[1:2], False) - image[:1] - 2j * image[1:2]
    tiny = np.finfo(float).tiny
    return (
        float(np.linalg.norm(forward - backward) / (np.linalg.norm(forward) + tiny)),
        float(norms(team, mixed)[0] / (norms(team, image).sum() + tiny)),
    )


def _count_iterations(
    engine: BaseEngine, system: PeriodicSystem, choice: SolverChoice, shift: complex, depth: int
) -> tuple[int, int]:
    operator = HarmonicOperator(engine, system, depth)
    rhs = _random_functions(system.layout, depth, 1, 3)
    with EscalatingSolver(operator, choice, engine.stage, escalate=False) as solver:
        solver.set_shift(shift)
        solver.solve(rhs, _TOL)
        forward = solver.iterations
        solver.solve(rhs, _TOL, adjoint=True)
        return forward, solver.iterations - forward
