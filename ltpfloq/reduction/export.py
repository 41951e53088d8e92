"""A model's LTI extension, in the formats of other control software.

With real orthonormal carriers φ(t) = [1, √2 cos ωt, √2 sin ωt, ...], the ports are
B(t) = Σ B_j φ_j(t) and C(t) = Σ φ_j(t) C_j. The extension (R, [B_0 B_1 ...], [C_0; C_1; ...]) is
then real for a real model, and differs from the paper's H_ext by unitary factors alone.
"""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import scipy.io

from ltpfloq.analysis.arguments import numeric_array
from ltpfloq.analysis.series import phases
from ltpfloq.archive import PathLike, write_atomically
from ltpfloq.errors import InputError, LTPError
from ltpfloq.reduction.realisation import Realisation
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, resized


def extension(model: Realisation, trigonometric: bool = True) -> tuple[Array, Array, Array, Array]:
    """The four matrices, for the carriers φ or else for the paper's exp(ikωt)."""
    R, count = model.constant_R(), _common_depth(model)
    B, C, D = (resized(series, count) for series in (model.B, model.C, model.D))
    if trigonometric:
        B, C, D = (series @ _carrier_matrix(count).conj() for series in (B, C, D))
    else:
        C, D = C[..., ::-1], D[..., ::-1]
    width, (outputs, inputs) = 2 * count + 1, D.shape[:2]
    # The feedthrough acts on the block of the input whose carrier is 1.
    through = np.zeros((width, outputs, width, inputs), complex)
    through[:, :, 0 if trigonometric else count] = np.moveaxis(D, -1, 0)
    parts = [
        R,
        B.swapaxes(1, 2).reshape(len(R), width * inputs),
        np.moveaxis(C, -1, 0).reshape(width * outputs, len(R)),
        through.reshape(width * outputs, width * inputs),
    ]
    R, B, C, D = (np.array(part.real if model.real and trigonometric else part) for part in parts)
    return R, B, C, D


def carriers(model: Realisation, t: object) -> Array:
    """φ(t) as (..., 2K+1)."""
    times, count = numeric_array("t", t, real=True), _common_depth(model)
    values = phases(model.frequency, count, times.ravel()) @ _carrier_matrix(count)
    return np.array(values.real).reshape(*times.shape, 2 * count + 1)


def to_scipy(model: Realisation) -> Any:
    """A `scipy.signal.StateSpace`."""
    return _optional("scipy.signal", "scipy").StateSpace(*extension(model))


def to_control(model: Realisation) -> Any:
    """A python-control `StateSpace`."""
    matrices = extension(model)
    if not model.real:
        raise InputError(
            "python-control holds only real systems, and this model is complex; "
            "use to_scipy, to_pymor or to_mat"
        )
    return _optional("control", "control").ss(*matrices)


def to_pymor(model: Realisation) -> Any:
    """A pyMOR `LTIModel`."""
    R, B, C, D = extension(model)
    models = _optional("pymor.models.iosys", "pymor")
    return models.LTIModel.from_matrices(R, B, C, D if D.any() else None)


def to_mat(model: Realisation, labels: dict[str, Array], path: PathLike) -> None:
    """A version 5 MATLAB file.

    No variable is named A, B or C, lest the extension be read back as the periodic system.
    """
    count = _common_depth(model)
    variables: dict[str, Any] = {
        "omega": model.frequency,
        "K": float(count),
        **labels,
        "B_harmonics": resized(model.B, count),
        "C_harmonics": resized(model.C, count),
        "D_harmonics": resized(model.D, count),
    }
    if model.A is None:
        variables.update(zip(("R", "B_ext", "C_ext", "D_ext"), extension(model), strict=True))
    else:
        variables["A_harmonics"] = resized(model.A, count)
    with write_atomically(path) as temporary, temporary.open("wb") as file:
        scipy.io.savemat(file, variables, oned_as="column")


def _common_depth(model: Realisation) -> int:
    return max(depth(x) for x in (model.A, model.B, model.C, model.D) if x is not None)


def _carrier_matrix(count: int) -> Array:
    """The unitary U with φ_j = Σ_k exp(ikωt) U[k, j]."""
    matrix = np.zeros((2 * count + 1, 2 * count + 1), complex)
    matrix[count, 0] = 1
    for k in range(1, count + 1):
        matrix[[count + k, count - k], 2 * k - 1] = np.sqrt(0.5)
        matrix[[count + k, count - k], 2 * k] = -1j * np.sqrt(0.5), 1j * np.sqrt(0.5)
    return matrix


def _optional(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LTPError(f"this export needs {package}: pip install {package}") from error
