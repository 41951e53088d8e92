"""A small periodic model, and everything that can be asked of it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ltpfloq.analysis import responses, series
from ltpfloq.analysis.arguments import checked_points
from ltpfloq.analysis.difference import Difference
from ltpfloq.analysis.small_systems import SmallTransfer
from ltpfloq.analysis.transfer import Transfer, harmonic_transfer, principal_harmonics
from ltpfloq.archive import PathLike, read_archive
from ltpfloq.errors import InputError
from ltpfloq.reduction import export, model_simulation, model_storage
from ltpfloq.reduction.bases import Bases
from ltpfloq.reduction.isolated_transfer import HalvedTransfer, IsolatedTransfer, TriangularForm
from ltpfloq.reduction.realisation import Realisation
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth
from ltpfloq.system.ltp_system import _names
from ltpfloq.system.threads import one_blas_thread

_UNSET: Any = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedModel:
    """z' = R z + B(t) u, y = C(t) z + D(t) u; made by `reduce` or `load`.

    Periodic matrices are stored as harmonics -K..K on their last axis. The model is whole on every
    rank, and only what involves kept bases is collective.

    Attributes
    ----------
    R, A
        The constant state matrix; or, where `R` is None, the harmonics of a periodic one.
    B, C, D
        Harmonics of the ports and of the feedthrough.
    omega
        The system's base frequency, or 0 if it has none.
    doubled
        Whether the stored harmonics are those of ω/2. A real model of a negative multiplier needs
        the period 2T inside; its response still has the period T.
    real
        Whether all the matrices are real at every t.
    exponents, own_exponents
        The model's Floquet exponents, and for each whether it is also the system's.
    method, hankel_values, error_estimate, tail_bound
        How the model was made, and what is known of its error.
    unbounded
        Whether the system's response grows without bound with frequency. No model follows that.
    input_names, output_names
        The system's labels for its channels.
    """

    B: Array
    C: Array
    R: Array | None = None
    A: Array | None = None
    D: Array = _UNSET
    omega: float = 0.0
    doubled: bool = False
    real: bool = False
    exponents: Array = _UNSET
    own_exponents: Array = _UNSET
    method: str = "modal"
    hankel_values: Array | None = None
    error_estimate: float | None = None
    tail_bound: float | None = None
    unbounded: bool = False
    input_names: tuple[str, ...] = _UNSET
    output_names: tuple[str, ...] = _UNSET
    _bases: Bases | None = None

    def __post_init__(self) -> None:
        matrices = self._realisation
        for name in ("R", "A", "B", "C", "D"):
            object.__setattr__(self, name, getattr(matrices, name))
        if self.exponents is None and self.R is None:
            raise InputError("exponents must be given for a model with a periodic A")
        found = self._form.eigenvalues if self.exponents is None else self.exponents
        own = np.zeros(self.order) if self.own_exponents is None else self.own_exponents
        for name, value, kind in (("exponents", found, complex), ("own_exponents", own, bool)):
            array = np.array(value, dtype=kind)
            if array.shape != (self.order,):
                raise InputError(f"{name} must have shape ({self.order},), found {array.shape}")
            object.__setattr__(self, name, array)
        for name, count, letter in (
            ("input_names", self.inputs, "u"),
            ("output_names", self.outputs, "y"),
        ):
            object.__setattr__(self, name, _names(name, getattr(self, name), count, letter))

    def __repr__(self) -> str:
        error = "" if self.error_estimate is None else f", error_estimate={self.error_estimate:.2g}"
        return (
            f"ReducedModel(method={self.method!r}, order={self.order}, inputs={self.inputs}, "
            f"outputs={self.outputs}, omega={self.omega:g}{error})"
        )

    def __sub__(self, other: object) -> Difference:
        return responses.difference(self, other)

    @property
    def order(self) -> int:
        """The number of states."""
        return int(self.B.shape[0])

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return int(self.C.shape[0])

    @property
    def period(self) -> float | None:
        """The system's period, or None if it has none."""
        return 2 * np.pi / self.omega if self.omega else None

    @property
    def fourier_depth(self) -> int:
        """The highest harmonic K stored in the ports."""
        return max(depth(self.B), depth(self.C), depth(self.D))

    @one_blas_thread
    def phv(self, s: Any, harmonics: int = 0) -> Array:
        """Output harmonics -H..H for the input exp(st), as (2H+1, outputs, inputs).

        An array of points `s` adds its axes in front.
        """
        with self._transfer() as transfer:
            return principal_harmonics(transfer, s, harmonics)

    @one_blas_thread
    def htf(self, s: Any, harmonics: int = 0) -> Array:
        """The harmonic transfer function, as ((2H+1) outputs, (2H+1) inputs)."""
        with self._transfer() as transfer:
            return harmonic_transfer(transfer, s, harmonics)

    def H_ext(self, s: Any) -> Array:
        """The transfer function of the LTI extension, as ((2K+1) outputs, (2K+1) inputs).

        Its input is Ψ(t) u and y is Ψ(t)* times its output, with Ψ_k = exp(ikωt), |k| ≤ K.
        """
        points = checked_points(s)
        _, B, C, D = export.extension(self._realisation, trigonometric=False)
        form = TriangularForm(self._constant_R(), B[..., None], C[..., None])
        values = form.C[..., 0] @ form.resolvent(points.reshape(-1, 1))[..., 0] + D
        return np.asarray(values.reshape(*points.shape, *D.shape))

    @one_blas_thread
    def simulate(self, u: Any, t: Any, *, x0: Any = None, tol: float = 1e-8) -> Array:
        """The output at times `t`, as (len(t), outputs), from rest at t[0].

        `u` is a function of time, resolved to `tol` between the times, or samples at `t`, joined
        by straight lines. With kept bases, `x0` is a full state to start from.
        """
        run = model_simulation.run(self._realisation, u, t, tol, self._bases, x0)
        return run.outputs()

    @one_blas_thread
    def states(self, u: Any, t: Any, *, x0: Any = None, tol: float = 1e-8) -> Array:
        """This rank's rows of the rebuilt full state, as (len(t), rows). Needs kept bases."""
        bases = model_simulation.required(self._bases, "states")
        return model_simulation.run(self._realisation, u, t, tol, bases, x0).full_states(bases)

    @one_blas_thread
    def steady_state(
        self, u: Any, t: Any, *, period: float | None = None, tol: float = 1e-8
    ) -> Array:
        """The periodic output left once transients have died, as (len(t), outputs).

        `u` is a constant, or a function with the given `period` (by default the system's).
        """
        return model_simulation.steady_state(
            self._realisation, self.exponents, u, t, self.period if period is None else period, tol
        )

    def carriers(self, t: Any) -> Array:
        """[1, √2 cos ωt, √2 sin ωt, √2 cos 2ωt, ...] as (len(t), 2K+1), for the exports.

        An exported extension takes the input kron(carriers, u), and y is the sum of its output
        blocks, each times its carrier. In a `doubled` model ω/2 stands for ω.
        """
        return export.carriers(self._realisation, t)

    def to_scipy(self) -> Any:
        """The LTI extension as a `scipy.signal.StateSpace`; see `carriers`."""
        return export.to_scipy(self._realisation)

    def to_control(self) -> Any:
        """The LTI extension as a python-control `StateSpace`; see `carriers`."""
        return export.to_control(self._realisation)

    def to_pymor(self) -> Any:
        """The LTI extension as a pyMOR `LTIModel`; see `carriers`."""
        return export.to_pymor(self._realisation)

    def to_mat(self, path: PathLike) -> None:
        """Write the harmonics, and the LTI extension if there is one, to a MATLAB file."""
        labels = {name: np.array(getattr(self, name), object) for name in model_storage.NAMES}
        export.to_mat(self._realisation, {"exponents": self.exponents, **labels}, path)

    def save(self, path: PathLike) -> None:
        """Write the model for `load`. With kept bases, all ranks must call this together."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        model_storage.write_fields(path, fields)

    def _replace(self, **changes: Any) -> ReducedModel:
        return dataclasses.replace(self, **changes)

    @cached_property
    def _realisation(self) -> Realisation:
        frequency = self.omega / 2 if self.doubled else self.omega
        return Realisation(self.R, self.A, self.B, self.C, self.D, frequency, self.real)

    @property
    def _form(self) -> TriangularForm:
        return self._realisation.form

    def _constant_R(self) -> Array:
        return self._realisation.constant_R()

    def _transfer(self) -> Transfer:
        matrices = self._realisation
        transfer: Transfer
        if self.R is None:
            transfer = SmallTransfer(matrices.system(), 1e-12)
        else:
            transfer = IsolatedTransfer(self._form, self.D, matrices.frequency, self.real)
        return HalvedTransfer(transfer) if self.doubled else transfer

    def _feedthrough(self) -> Array:
        return series.halved(self.D) if self.doubled else self.D


def load_model(path: PathLike) -> ReducedModel:
    """Read what `ReducedModel.save` wrote. Each rank that calls this gets the whole model."""
    entries = read_archive(path, model_storage.KIND, model_storage.VERSION)
    try:
        return ReducedModel(**model_storage.fields_of(entries))
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a valid saved model: {error}") from None
