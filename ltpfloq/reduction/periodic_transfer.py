"""The frequency response of a model that keeps a periodic A(t)."""

from __future__ import annotations

import numpy as np

from ltpfloq.analysis.series import stacked
from ltpfloq.analysis.system_transfer import SystemTransfer
from ltpfloq.analysis.transfer import Transfer
from ltpfloq.errors import ConvergenceError
from ltpfloq.reduction.dense_response import DenseResponse
from ltpfloq.reduction.dense_system import DenseSystem
from ltpfloq.reduction.realisation import Realisation
from ltpfloq.system.arrays import Array
from ltpfloq.system.team import Team

_TOLERANCE = 1e-12


class PeriodicTransfer(Transfer):
    """Dense solves for many points at once. Where they stall, the general solver takes over."""

    def __init__(self, model: Realisation) -> None:
        assert model.A is not None
        self._model, self.omega, self.real = model, model.frequency, model.real
        self.outputs, self.inputs = model.D.shape[:2]
        system = DenseSystem(model.A, model.B, model.C, model.D, self.omega, model.real)
        self.rate = float(np.abs(system.mean_eigenvalues).max(initial=0.0)) or self.omega or 1.0
        self.team, self.accuracy = Team.alone(), 10 * _TOLERANCE
        self._response = DenseResponse(system, 0.0)

    def phv(self, s: complex, harmonics: int = 0) -> Array:
        """g(s), with every harmonic that is not negligible."""
        return np.asarray(self.at_points(np.array([s]), harmonics)[0])

    def at_points(self, points: Array, harmonics: int = 0) -> Array:
        """g(s) at many points at once."""
        chunks = np.array_split(points, 1 + len(points) // 64)
        return stacked([self._solved(chunk, harmonics) for chunk in chunks], axis=0)

    def _solved(self, points: Array, harmonics: int) -> Array:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._response.at_points(points, _TOLERANCE)
        except (ConvergenceError, FloatingPointError, np.linalg.LinAlgError):
            with SystemTransfer(self._model.system(), tol=_TOLERANCE) as general:
                return general.at_points(points, harmonics)
