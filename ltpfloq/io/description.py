"""What files say about a system, and the step from there to an `LTPSystem`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.stored_matrix import StoredMatrix
from ltpfloq.system.intake import MAX_PORTS
from ltpfloq.system.layout import Layout
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.matrices import Rows
from ltpfloq.system.samples import samples
from ltpfloq.system.team import Team

FIRST_ORDER = ("A", "E")
SECOND_ORDER = ("M", "damping", "K")
PORTS = ("B", "C", "D")
ROLES = FIRST_ORDER + SECOND_ORDER + PORTS
# The least that a state costs once a system is built and one vector of harmonics exists.
_BYTES_PER_STATE = 128

Waveform = Callable[[float], float]


@dataclass(frozen=True)
class Snapshots:
    """Matrices at ``times``, or evenly over the period if that is None."""

    matrices: list[StoredMatrix]
    times: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class Terms:
    """A sum of matrices, each times a waveform of the phase omega t, or constant."""

    matrices: list[StoredMatrix]
    waveforms: list[Waveform | None]


@dataclass(frozen=True)
class Harmonics:
    """Fourier coefficients. With no negative order, the coefficient is real: M_-k = conj(M_k)."""

    matrices: list[StoredMatrix]
    orders: list[int]
    by_name: bool = False  # only the names of the variables say that these are harmonics


Form = Snapshots | Terms | Harmonics


def constant(matrix: StoredMatrix) -> Terms:
    """The form of a coefficient that does not vary."""
    return Terms([matrix], [None])


def snapshots(matrices: list[StoredMatrix], times: NDArray[np.float64] | None, what: str) -> Form:
    """The form of a coefficient known at some times. One snapshot is a constant."""
    if len(matrices) == 1:
        return constant(matrices[0])
    if times is not None and len(times) != len(matrices):
        raise InputError(f"{what} has {len(matrices)} snapshots but {len(times)} times")
    return Snapshots(matrices, times)


def is_constant(form: Form) -> bool:
    """Whether a form needs no period."""
    if isinstance(form, Terms):
        return all(waveform is None for waveform in form.waveforms)
    return isinstance(form, Harmonics) and form.orders == [0]


@dataclass
class Description:
    """A system's coefficients by role. ``doubts`` become warnings on every rank."""

    source: str
    forms: dict[str, Form]
    omega: float | None = None
    input_names: list[str] | None = None
    output_names: list[str] | None = None
    doubts: list[str] = field(default_factory=list)
    rigid_motions: StoredMatrix | None = None


def build(description: Description, team: Team, engine: str | None) -> LTPSystem:
    """Read each rank's rows of every matrix, and make the system. Collective."""
    omega = description.omega
    with team.together(InputError):
        n = _states(description)
        limits.require_memory(
            _BYTES_PER_STATE * n // team.size, f"{description.source}, with {n} states,"
        )
        layout = Layout.even(team, n)
        parts = {
            role: [_local_part(matrix, role, layout) for matrix in form.matrices]
            for role, form in description.forms.items()
        }
        motions = _local_motions(description.rigid_motions, layout)
    outline = [(role, len(form.matrices), n) for role, form in description.forms.items()]
    if any(other != outline for other in team.allgather(outline)):
        raise InputError(f"{description.source} is not the same on every rank")
    given = {}
    for role, form in description.forms.items():
        given[role] = _coefficient(form, parts[role], role, layout, omega or 0.0)
        if isinstance(form, Harmonics) and form.by_name and _stay_large(form, parts[role], team):
            description.doubts.append(
                f"{description.source}: {role}0 to {role}{max(form.orders)} are read as harmonics, "
                "but look like snapshots. A manifest says which they are"
            )
    if "B" not in given or "C" not in given or _is_zero_scalar(given.get("D")):
        given.pop("D", None)
    options: dict[str, Any] = {
        "omega": omega,
        "comm": team,
        "engine": engine,
        "input_names": description.input_names if "B" in given else None,
        "output_names": description.output_names if "C" in given else None,
    }
    try:
        if "A" in given:
            return LTPSystem(**given, **options)
        return LTPSystem.second_order(
            **{"damping": None, **given}, **options, rigid_motions=motions
        )
    except InputError as error:
        raise InputError(f"{description.source}: {error}") from error


def _states(description: Description) -> int:
    """The order of the square matrices, once every shape is seen to fit it."""
    forms = description.forms
    leading = forms["A" if "A" in forms else "K"].matrices[0]
    n = leading.shape[0]
    if n == 0 or leading.shape[1] != n:
        raise InputError(f"{leading.label} must be square and not empty, but is {leading.shape}")
    for role, form in forms.items():
        first = form.matrices[0]
        for matrix in form.matrices:
            if matrix.shape != first.shape:
                raise InputError(
                    f"{matrix.label} is {matrix.shape}, but {first.label} is {first.shape}"
                )
        if role != "D" and (n not in first.shape if role in PORTS else first.shape != (n, n)):
            raise InputError(
                f"{first.label} is {first.shape}, which does not fit as {role} with the {n} states "
                f"of {leading.label}"
            )
        if description.omega is None and not is_constant(form):
            raise InputError(
                f"{description.source}: {role} varies in time, but there is no period: "
                "store T, period or omega with it, or pass period= or omega="
            )
    return n


def _stay_large(form: Harmonics, parts: list[Any], team: Team) -> bool:
    """Whether all the harmonics are nearly as large as the mean. Collective."""
    sizes = team.sum(np.array([abs(part).sum() for part in parts]))
    mean = sizes[form.orders.index(0)]
    return bool(len(parts) > 2 and min(form.orders) == 0 and sizes.min() > mean / 2 > 0)


def _coefficient(form: Form, parts: list[Any], role: str, layout: Layout, omega: float) -> Any:
    """The form in which `LTPSystem` takes a coefficient, given this rank's part of each matrix."""

    def wrapped(part: Any) -> Any:
        if role == "D":
            return part.toarray() if sp.issparse(part) else part
        if layout.team.size == 1:
            return part.T if role == "C" else part
        rows = Rows(part, (layout.n, part.shape[1]))
        return rows.T if role == "C" else rows

    if is_constant(form) and len(parts) == 1:
        return wrapped(parts[0])
    if isinstance(form, Snapshots):
        return samples([wrapped(part) for part in parts], form.times)
    if isinstance(form, Terms):
        return [
            wrapped(part) if waveform is None else (wrapped(part), _in_time(waveform, omega))
            for part, waveform in zip(parts, form.waveforms, strict=True)
        ]
    harmonics = dict(zip(form.orders, parts, strict=True))
    if min(form.orders) >= 0:
        harmonics |= {-k: part.conj() for k, part in harmonics.items() if k > 0}
    return {k: wrapped(part) for k, part in harmonics.items()}


def _in_time(waveform: Waveform, omega: float) -> Waveform:
    return lambda t: waveform(omega * t)


def _local_part(matrix: StoredMatrix, role: str, layout: Layout) -> Any:
    """This rank's rows, of the transpose for C. A port may be stored either way round."""
    if role == "D":
        limits.require_memory(16 * matrix.shape[0] * matrix.shape[1], matrix.label)
        return matrix.read()
    if (role == "C" and matrix.shape[1] == layout.n) or matrix.shape[0] != layout.n:
        matrix = matrix.transposed()
    if role in PORTS:
        limits.require_at_most(matrix.shape[1], MAX_PORTS, f"{matrix.label}: the channel count")
        limits.require_memory(16 * layout.size * matrix.shape[1], f"{matrix.label}, as a port,")
    return matrix.read(range(layout.start, layout.stop))


def _local_motions(matrix: StoredMatrix | None, layout: Layout) -> Rows | None:
    if matrix is None:
        return None
    if layout.n not in matrix.shape:
        raise InputError(
            f"{matrix.label} is {matrix.shape}, but rigid_motions needs the {layout.n} rows of K"
        )
    part = _local_part(matrix, "B", layout)
    return Rows(part, (layout.n, part.shape[1]))


def _is_zero_scalar(value: Any) -> bool:
    """MATLAB's ``D = 0`` stands for a zero matrix of any size."""
    return isinstance(value, np.ndarray) and value.size == 1 and not value.any()
