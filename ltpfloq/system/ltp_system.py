"""The system as users see it."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import replace
from importlib import import_module
from typing import Any

from ltpfloq.errors import InputError
from ltpfloq.system import assembly
from ltpfloq.system.arguments import one_of
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.threads import one_blas_thread


def _responses() -> Any:
    # The methods below are a convenience over the analysis layer, which is built on this one.
    return import_module("ltpfloq.analysis.responses")


def _names(argument: str, names: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    if isinstance(names, str) or not isinstance(names, Sized) or len(names) != count:
        raise InputError(f"{argument} must be a list of {count} names, found {names!r:.60}")
    return tuple(str(name) for name in names)


class LTPSystem:
    """E(t) x' = A(t) x + B(t) u, y = C(t) x + D(t) u, with coefficients of period 2 pi / omega.

    A coefficient is a matrix; ``{k: matrix}``, its Fourier coefficients; ``[matrix, (matrix, f),
    ...]``, a sum with scalar functions of t; a function of t; or ``samples(...)``. A NumPy or
    SciPy matrix is whole, and the same on every rank. A PETSc ``Mat`` is distributed, and its
    ownership is kept. The entries are copied. Building a system is collective.

    Args:
        A: States x states.
        B: States x inputs, or a vector. Optional.
        C: Outputs x states, or a vector. Optional.
        E: The mass matrix; by default the identity. It may be singular.
        D: Outputs x inputs; by default zero.
        omega: The base frequency. Give it or ``period``, unless all coefficients are constant.
        period: T.
        comm: The MPI communicator; by default that of the PETSc matrices, or the world.
        engine: ``"petsc"`` or ``"scipy"``; by default PETSc, if a complex build imports.
        input_names: Labels for the inputs.
        output_names: Labels for the outputs.
    """

    _core: PeriodicSystem
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]

    @one_blas_thread
    def __init__(
        self,
        A: Any,
        B: Any = None,
        C: Any = None,
        E: Any = None,
        D: Any = None,
        *,
        omega: float | None = None,
        period: float | None = None,
        comm: Any = None,
        engine: str | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        core = assembly.first_order(A, B, C, E, D, (omega, period), comm)
        self._adopt(core, engine, input_names, output_names)

    @classmethod
    @one_blas_thread
    def second_order(
        cls,
        M: Any,
        damping: Any,
        K: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        omega: float | None = None,
        period: float | None = None,
        comm: Any = None,
        engine: str | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        rigid_motions: Any = None,
    ) -> LTPSystem:
        """Build M q'' + damping q' + K q = B u, y = C q + D u.

        ``M=None`` is the identity and ``damping=None`` is zero. The state is (q, q'): each rank
        holds its rows of q, then its rows of q'.

        ``rigid_motions`` is an array (n, k), whole or this rank's rows, of the translations and
        rotations of the body without its supports. Only multigrid uses it. By default it is the
        near null space of K, if K is a PETSc ``Mat`` that has one.
        """
        core = assembly.second_order(M, damping, K, B, C, D, (omega, period), comm, rigid_motions)
        return cls.__new__(cls)._adopt(core, engine, input_names, output_names)

    @classmethod
    def _of(cls, core: PeriodicSystem) -> LTPSystem:
        return cls.__new__(cls)._adopt(core, core.engine, None, None)

    def _adopt(
        self,
        core: PeriodicSystem,
        engine: str | None,
        input_names: Sequence[str] | None,
        output_names: Sequence[str] | None,
    ) -> LTPSystem:
        if engine is not None:
            core = replace(core, engine=one_of("engine", engine, ("petsc", "scipy")))
        self._core = core
        self.input_names = _names("input_names", input_names, self.inputs, "u")
        self.output_names = _names("output_names", output_names, self.outputs, "y")
        return self

    @property
    def n(self) -> int:
        """The number of states."""
        return self._core.n

    @property
    def inputs(self) -> int:
        """The number of inputs; 0 without B."""
        return int(self._core.D.shape[1])

    @property
    def outputs(self) -> int:
        """The number of outputs; 0 without C."""
        return int(self._core.D.shape[0])

    @property
    def omega(self) -> float | None:
        """The base frequency, or None if none was given."""
        return self._core.omega or None

    @property
    def period(self) -> float | None:
        """The period, or None if none was given."""
        return self._core.period if self._core.omega else None

    @property
    def engine(self) -> str | None:
        """The engine that was asked for, or None if the choice is left to ltpfloq."""
        return self._core.engine

    @property
    def rows(self) -> range:
        """The states that this rank owns."""
        return range(self._core.layout.start, self._core.layout.stop)

    def phv(self, s: complex, harmonics: int = 0, **options: Any) -> Array:
        """Return the principal harmonics vector at s, of shape (2H + 1, outputs, inputs)."""
        result: Array = _responses().phv(self, s, harmonics, **options)
        return result

    def htf(self, s: complex, harmonics: int = 0, **options: Any) -> Array:
        """Return the harmonic transfer function at s: ((2H + 1) outputs, (2H + 1) inputs)."""
        result: Array = _responses().htf(self, s, harmonics, **options)
        return result

    def simulate(self, u: Any, t: Any, **options: Any) -> Array:
        """Return the outputs at the times t, from rest at t[0], of shape (len(t), outputs)."""
        result: Array = _responses().simulate(self, u, t, **options)
        return result

    def __sub__(self, other: Any) -> Any:
        """Return the difference of two responses, for ``h2_norm`` and ``hinf_norm``."""
        return _responses().difference(self, other)

    def __repr__(self) -> str:
        """Give the sizes and the period."""
        timing = f"period={self.period:.6g}" if self.period else "constant"
        return f"<LTPSystem n={self.n}, inputs={self.inputs}, outputs={self.outputs}, {timing}>"


def core_of(system: Any) -> PeriodicSystem:
    """Return the internal form of a public function's ``system`` argument."""
    if not isinstance(system, LTPSystem):
        raise InputError(f"system must be an LTPSystem, found {type(system).__name__}")
    return system._core
