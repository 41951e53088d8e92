"""What the two engines do alike, in terms of the few things that they do differently."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.engines.backend import Backend
from ltpfloq.engines.choice import SolverChoice, read_choice
from ltpfloq.engines.factors import Factors
from ltpfloq.engines.harmonic_operator import HarmonicOperator
from ltpfloq.engines.iteration import lengths
from ltpfloq.engines.memory import require_memory
from ltpfloq.engines.plugins import PluginInverse
from ltpfloq.engines.preconditioners import shifted_function
from ltpfloq.engines.protocols import Array, Engine, Map, ShiftedSolver, SpatialSolver
from ltpfloq.engines.radau import integrate_by_radau
from ltpfloq.engines.shifted import EscalatingSolver
from ltpfloq.engines.spatial import (
    KrylovInverse,
    MeanMatrix,
    approximate_inverse,
    default_method,
    mean_rows,
    near_shift,
    tuned_lu,
)
from ltpfloq.engines.stepping import InitialValueProblem
from ltpfloq.engines.stiffness import stiffness_solver
from ltpfloq.engines.structure import graph_structure, has_mean_entries, is_real, structure_of
from ltpfloq.engines.substructures import SubstructuredLU
from ltpfloq.errors import ConvergenceError, InputError
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import SparseMatrix

if TYPE_CHECKING:
    from ltpfloq.system.periodic import PeriodicSystem

# What a user's whole solver is asked for, when it serves as the spatial preconditioner.
_LOOSE = 1e-8


class BaseEngine(Engine, Backend):
    """An engine holds no resources of its own; what it hands out does."""

    def shifted_solver(
        self, system: PeriodicSystem, harmonics: int, solver: object = None
    ) -> ShiftedSolver:
        choice = read_choice(solver).available_on(self).suited_to(system)
        return EscalatingSolver(HarmonicOperator(self, system, harmonics), choice, self.stage)

    def spatial_solver(
        self, system: PeriodicSystem, shift: complex, solver: object = None, exact: bool = False
    ) -> SpatialSolver:
        choice, shift = read_choice(solver).available_on(self).suited_to(system), complex(shift)
        inner = self.spatial_preconditioner(system, shift, choice)
        if inner is not None and inner.exact:
            return inner

        def fallback() -> SpatialSolver:
            return near_shift(
                system, shift, lambda s: self._fallback(system.layout, mean_rows(system, s))
            )[0]

        matrix, readable = MeanMatrix(system, shift), has_mean_entries(system)
        return KrylovInverse(self, matrix, choice, inner, fallback if readable else None, exact)

    def spatial_preconditioner(
        self, system: PeriodicSystem, shift: complex, choice: SolverChoice
    ) -> SpatialSolver | None:
        """The factors, the cycle or the plug-in inside `spatial_solver`; None if there are none."""
        if not has_mean_entries(system) and choice.plugin is None:
            return None
        with self.stage("preconditioner set-up"):
            return self._mean_inverse(system, shift, choice)

    def _mean_inverse(
        self, system: PeriodicSystem, shift: complex, choice: SolverChoice
    ) -> SpatialSolver:
        real = is_real(system, shift)
        if choice.offers("shifted") and not choice.offers("spatial"):
            # With no harmonics but the mean, sE − L is sE₀ − A₀.
            whole = shifted_function(HarmonicOperator(self, system, 0), shift, choice.plugin)
            return PluginInverse(
                whole,
                real,
                lambda x, adjoint: whole(x.T[:, :, None] + 0j, _LOOSE, adjoint)[:, :, 0].T,
            )
        method = "" if choice.plugin is not None else choice.method or default_method(self, system)
        if method == "lu":
            method = tuned_lu(self, system.n, lambda: structure_of(system))
        return near_shift(
            system,
            shift,
            lambda sigma: approximate_inverse(
                self, system.layout, mean_rows(system, sigma), sigma, choice, method, real
            ),
        )[0]

    def _quick_factors(self, layout: Layout, rows: Any, method: str) -> list[Callable[[], Factors]]:
        """What to try before the library's own LU."""

        def invert(interface: Layout, schur: Any) -> SpatialSolver:
            return self.inverse(interface, schur, "direct", None)

        return [lambda: SubstructuredLU(layout, rows, invert)] if method == "levelled" else []

    def _fallback(self, layout: Layout, rows: Any) -> SpatialSolver:
        return self.inverse(layout, rows, "pivoted", None)

    def factor(
        self, layout: Layout, rows: Any, solver: object = None, exact: bool = True
    ) -> SpatialSolver:
        # A plug-in knows σE₀ − A₀, not this matrix, so only names and options count here.
        choice = read_choice(solver).available_on(self)
        real = not layout.team.any(rows.data.imag.any())
        matrix = SparseMatrix(layout, rows.real if real else rows.astype(complex, copy=False))
        method = choice.method or "lu"
        if method == "lu":
            method = tuned_lu(self, layout.n, lambda: graph_structure(layout, [matrix]))
        if method == "levelled" and layout.team.size == 1:
            method = "lu"  # time steps solve one column at a time, which levels only slow down
        with self.stage("preconditioner set-up"):
            inner = self.inverse(layout, rows, method, choice.options)
        if inner.exact:
            return inner
        fallback = partial(self._fallback, layout, rows)
        return KrylovInverse(self, matrix, choice, inner, fallback, exact)

    def stiffness_solver(
        self,
        system: PeriodicSystem,
        rows: Any,
        shift: complex,
        solver: object = None,
        *,
        hermitian: bool,
    ) -> SpatialSolver:
        choice = read_choice(solver).available_on(self)
        with self.stage("preconditioner set-up"):
            return stiffness_solver(self, system, rows, complex(shift), choice, hermitian)

    def largest_eigenpairs(
        self,
        layout: Layout,
        apply: Map,
        count: int,
        tol: float,
        start: Array | None = None,
        width: int = 1,
        restarts: int = 300,
        partial: bool = False,
        spare: int = 20,
    ) -> tuple[Array, Array]:
        team = layout.team
        flat = Layout.of_sizes(team, layout.size * width)
        count = min(count, flat.n)
        start = np.array(flat.random(1, 0) if start is None else start, dtype=complex).ravel()
        # The libraries' tests have absolute floors, so they get an operator of norm about 1.
        scale = 1.0

        def scaled(x: Array) -> Array:
            with team.together():
                image: Array = np.ravel(apply(x.copy())) / scale
                if not np.isfinite(image).all():
                    raise ConvergenceError("the eigensolver's operator gave NaN or infinity")
            return image

        before, after = lengths(team, np.array([start, scaled(start)]))
        scale = float(after / before) or 1.0
        subspace = count + max(count + 1, spare)
        what = f"an Arnoldi basis of {subspace} vectors"
        nbytes = 16 * min(subspace, flat.n) * flat.size
        require_memory(team, nbytes, what, "ask for fewer modes, or use more nodes")
        with self.stage("eigensolver"):
            values, vectors = self._eigenpairs(
                flat, scaled, start / before, count, subspace, tol, restarts
            )
        if len(values) < count and not partial:
            raise ConvergenceError(
                f"only {len(values)} of {count} eigenvalues converged in {restarts} restarts; "
                "ask for fewer, or for a looser tol"
            )
        order = np.argsort(-np.abs(values), kind="stable")[:count]
        return scale * values[order], np.ascontiguousarray(vectors[order])

    @abstractmethod
    def _eigenpairs(
        self,
        layout: Layout,
        apply: Map,
        start: Array,
        count: int,
        subspace: int,
        tol: float,
        restarts: int,
    ) -> tuple[Array, Array]:
        """The pairs that converged, in any order, vectors as rows."""

    def integrate(
        self,
        system: PeriodicSystem,
        forcing: Callable[[float], Array] | None,
        times: Array,
        observe: Callable[[int, Array], None],
        rtol: float,
        x0: Array | None = None,
    ) -> None:
        times = np.asarray(times, dtype=float)
        if not (np.diff(times) >= 0).all():
            raise InputError("the times must increase")
        if times.size:
            with self.stage("time stepping"):
                self._integrate(
                    InitialValueProblem(self, system, forcing, times, rtol, x0), observe
                )

    def _integrate(
        self, problem: InitialValueProblem, observe: Callable[[int, Array], None]
    ) -> None:
        integrate_by_radau(problem, observe)

    def close(self) -> None:
        """There is nothing to release."""
