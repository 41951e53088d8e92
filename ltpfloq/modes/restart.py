"""What the search spaces keep at a thick restart."""

import numpy as np
from scipy import linalg

from ltpfloq.modes.pole_table import PoleTable
from ltpfloq.modes.projection import Projection
from ltpfloq.modes.ritz import Spectrum
from ltpfloq.system.arrays import Array

FREQUENCIES = 80
# A blend is stronger than the modes in it, and must not crowd out a mode that is nearly found.
BLEND_MERIT = 0.2


def _dominant_ritz_vectors(
    projection: Projection, spectrum: Spectrum, table: PoleTable, shift: complex, size: int
) -> tuple[Array, Array]:
    """The vectors of the strongest poles, and of those that matter most at `shift`."""
    residues = table.strengths * table.decay
    decay = table.decay / table.tempering
    peaks = residues / decay * np.where(table.blend, BLEND_MERIT, 1.0)
    gaps = abs(table.values - shift)
    # Among blends, it is the density of the poles around the shift that has been paid for.
    merits = peaks, -gaps if table.blend[np.argmin(gaps)] else residues / (gaps + decay)
    places = np.minimum(*(np.argsort(np.argsort(-merit, kind="stable")) for merit in merits))
    real = np.isrealobj(projection.A)
    right, left = [], []
    for i in np.argsort(places, kind="stable"):
        block = spectrum.blocks[i]
        count = len(block.R) * (2 if real and np.diagonal(block.R).imag.min() > 0 else 1)
        right.append(_basis(block.right, count, real))
        left.append(_basis(block.left, count, real))
        size -= count
        if size <= 0:
            break
    return np.hstack(right), np.hstack(left)


def _basis(columns: Array, count: int, real: bool) -> Array:
    columns = np.linalg.qr(columns)[0]
    if real:
        columns = np.hstack([columns.real, columns.imag])
    return np.asarray(linalg.svd(columns, full_matrices=False)[0][:, :count])


def _balanced_directions(
    projection: Projection, spectrum: Spectrum, driven: Array, observed: Array, size: int
) -> tuple[Array, Array]:
    """The directions that carry most of the response, by balancing on a grid of frequencies."""
    sizes = abs(spectrum.values) + spectrum.slow
    frequencies = np.geomspace(sizes.min() / 2, 2 * sizes.max(), FREQUENCIES)
    real = np.isrealobj(projection.A)
    # Off the axis, so that no one sharp peak outweighs the rest.
    shifts = frequencies * (0.1 + 1j)
    shifts = shifts if real else np.concatenate([shifts, shifts.conj()])
    factors = []
    for rhs, adjoint in ((driven, False), (observed, True)):
        responses = spectrum.responses(shifts, rhs, adjoint) * np.sqrt(abs(shifts))[:, None, None]
        factor = np.hstack(list(np.nan_to_num(responses)))
        factor = np.hstack([factor.real, factor.imag]) if real else factor
        factors.append(np.linalg.qr(factor.conj().T, mode="r").conj().T)
    U, values, Vh = linalg.svd(factors[1].conj().T @ projection.E @ factors[0])
    size = min(size, int((values > 1e-12 * values[0]).sum()))
    return factors[0] @ Vh[:size].conj().T, factors[1] @ U[:, :size]


def worth_keeping(
    projection: Projection,
    spectrum: Spectrum,
    table: PoleTable,
    driven: Array,
    observed: Array,
    shift: complex,
    size: int,
) -> tuple[Array, Array]:
    """Orthonormal coordinates of about `size` right and left functions to restart with.

    Half are the most dominant Ritz functions. The others keep the response that the many weak
    poles make together, which the probes would otherwise have to learn again.

    Args:
        driven, observed: W* B and V* C*.
    """
    ritz = _dominant_ritz_vectors(projection, spectrum, table, shift, size // 2)
    balanced = _balanced_directions(projection, spectrum, driven, observed, size // 2)
    right, left = (np.linalg.qr(np.hstack(both))[0] for both in zip(ritz, balanced, strict=True))
    return right, left
