"""The matrices of a reduced model, checked and made read-only."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ltpfloq.analysis.arguments import numeric_array
from ltpfloq.errors import InputError
from ltpfloq.reduction.isolated_transfer import TriangularForm
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import conjugated, depth
from ltpfloq.system.periodic import PeriodicSystem


class Realisation:
    """R or A(t), B(t), C(t) and D(t), in harmonics of one `frequency`."""

    def __init__(
        self,
        R: Array | None,
        A: Array | None,
        B: Array,
        C: Array,
        D: Array | None,
        frequency: float,
        real: bool,
    ) -> None:
        if (R is None) == (A is None):
            raise InputError("a model needs exactly one of a constant R and a periodic A")
        if np.ndim(B) != 3 or np.ndim(C) != 3:
            raise InputError(f"B and C must have 3 axes, found {np.ndim(B)} and {np.ndim(C)}")
        if not 0 <= frequency < np.inf:
            raise InputError(f"omega must be finite and not negative, found {frequency}")
        self.frequency, self.real = float(frequency), bool(real)
        order, inputs, outputs = np.shape(B)[0], np.shape(B)[1], np.shape(C)[0]
        self.B = self._checked("B", B, (order, inputs))
        self.C = self._checked("C", C, (outputs, order))
        self.D = self._checked(
            "D", np.zeros((outputs, inputs, 1)) if D is None else D, (outputs, inputs)
        )
        self.A = None if A is None else self._checked("A", A, (order, order))
        self.R = None
        if R is not None:
            constant = self._checked("R", np.asarray(R)[..., None], (order, order))[..., 0]
            self.R = constant.real if real else constant

    @cached_property
    def form(self) -> TriangularForm:
        """The port-isolated model in coordinates that make R diagonal or triangular."""
        return TriangularForm(self.constant_R(), self.B, self.C)

    def constant_R(self) -> Array:
        """R, for what only a port-isolated model has."""
        if self.R is None:
            raise InputError(
                "this model keeps a periodic A(t), because a constant R would have spoilt its "
                "accuracy, so it has no LTI extension; use its harmonics A, B, C, D, or to_mat"
            )
        return self.R

    def system(self) -> PeriodicSystem:
        """The model as a small system."""
        A = self.constant_R()[..., None] if self.A is None else self.A
        return PeriodicSystem.dense(A=A, B=self.B, C=self.C, D=self.D, omega=self.frequency)

    def _checked(self, name: str, value: Array, shape: tuple[int, int]) -> Array:
        series = numeric_array(name, value).astype(complex)
        if series.shape[:-1] != shape or series.shape[-1] % 2 == 0:
            raise InputError(f"{name} must be {shape} by 2K+1 harmonics, found {series.shape}")
        if depth(series) and not self.frequency:
            raise InputError(f"{name} has harmonics, but omega is 0")
        if self.real:
            mirrored = conjugated(series)
            if np.linalg.norm(series - mirrored) > 1e-6 * np.linalg.norm(series):
                raise InputError(f"{name} must be a real function in a real model")
            series = (series + mirrored) / 2
        series.flags.writeable = False
        return series
