"""A few numbers that identify a system's A and E, whatever the partition or the given form."""

import math

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.layout import Layout
from ltpfloq.system.periodic import PeriodicSystem

# Saved files hold fingerprints, so nothing here may change without a new format version.
_PROBES = 4
_DEPTH = 1024
_TOLERANCE = 1e-11


def field_layout(layout: Layout, fields: int) -> Layout:
    """The rows of one field, given the layout of the whole state."""
    return Layout(layout.team, layout.offsets // fields)


def _noise(system: PeriodicSystem, salt: int) -> Array:
    """(local rows, probes) numbers in [-1, 1) that depend only on the field and its row.

    NumPy's generators may change between versions, so this is a multiplicative hash.
    """
    part = field_layout(system.layout, system.fields)
    own = np.arange(part.start, part.stop)
    rows = np.concatenate([own + field * part.n for field in range(system.fields)])
    z = (2 * _PROBES * rows[:, None] + _PROBES * salt + np.arange(_PROBES) + 1).astype(np.uint64)
    for _ in range(3):
        z = z * np.uint64(0xD1342543DE82EF95)
        z ^= z >> np.uint64(29)
    return np.asarray((z >> np.uint64(11)) * 2.0**-52 - 1.0)


def _probed(coefficient: Coefficient, x: Array, y: Array) -> Array:
    # Each probe adds up all the harmonics, with phases of its own.
    k = harmonics.orders(_DEPTH)[:, None]
    phases = np.exp(1j * (k + 0.25) ** 2 / np.arange(3, 3 + _PROBES))
    weights = coefficient.waveforms.fourier(_DEPTH) @ phases
    image = np.zeros(x.shape, complex)
    for term, weight in zip(coefficient.terms, weights, strict=True):
        image += term.apply(x) * weight
    # Every row counts alike, so that a change in a slow state shows beside stiff ones.
    sizes = np.abs(image).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    features = np.concatenate([image.real / sizes, image.imag / sizes, np.log(sizes)], axis=1)
    return np.asarray(coefficient.layout.team.sum(y.T @ features)).ravel()


def fingerprint(system: PeriodicSystem) -> dict[str, list[float]]:
    """Random weighted sums of the entries of A and of E. Collective."""
    x, y = _noise(system, 0), _noise(system, 1)
    return {"A": _probed(system.A, x, y).tolist(), "E": _probed(system.E, x, y).tolist()}


def require_same_system(
    system: PeriodicSystem, n: int, fields: int, omega: float, sums: object, what: str
) -> None:
    """Refuse ``what`` unless it was made from this system. Collective."""
    if n != system.n:
        difference = f"it has {n} states, and this one {system.n}"
    elif fields != system.fields:
        difference = "one is in second-order form, and the other is not"
    elif not math.isclose(omega, system.omega, rel_tol=1e-12):
        difference = f"its omega is {omega:.15g}, and this one's {system.omega:.15g}"
    else:
        stored = sums if isinstance(sums, dict) else {}
        changed = [
            name
            for name, values in fingerprint(system).items()
            if not np.allclose(values, stored.get(name, np.nan), 0, _TOLERANCE * math.sqrt(n))
        ]
        if not system.team.any(changed):
            return
        difference = f"the entries of {' and '.join(changed) or 'A or E'} differ"
    raise InputError(f"{what} belongs to another system: {difference}")
