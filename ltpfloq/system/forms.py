"""The forms in which a caller may give a coefficient, each read into an expansion."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from hashlib import sha256
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ltpfloq.errors import InputError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.expansion import Expansion
from ltpfloq.system.fourier_analysis import MOST_SAMPLES, analysed
from ltpfloq.system.intake import Intake, is_petsc, is_shell
from ltpfloq.system.matrices import Matrix, Rows, SparseMatrix, combined_rows
from ltpfloq.system.pieces import Piecewise, switching
from ltpfloq.system.samples import Samples, fitted
from ltpfloq.system.shells import Combination, ShellMatrix
from ltpfloq.system.snapshot_span import SnapshotSpan
from ltpfloq.system.team import Team
from ltpfloq.system.waveforms import MAX_HARMONIC, Waveforms

_TYPICAL_PHASES = (0.1372, 0.4419, 0.6853, 0.9007)


def _is_function(value: Any) -> bool:
    return callable(value) and not (is_petsc(value) or isinstance(value, LinearOperator))


def _is_term(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and _is_function(value[1])


def _is_sum(value: Any) -> bool:
    """Tell a list of terms from a matrix written as a list of rows."""
    return isinstance(value, list | tuple) and any(
        _is_term(item)
        or sp.issparse(item)
        or is_petsc(item)
        or isinstance(item, Rows | Piecewise)
        or (isinstance(item, np.ndarray) and item.ndim == 2)
        for item in value
    )


def _need_period(name: str, omega: float) -> None:
    if not omega:
        raise InputError(f"{name} varies in time, but no period was given: pass omega= or period=")


def _called(name: str, function: Callable[[float], Any], t: float, team: Team) -> Any:
    with team.together(InputError):
        try:
            return function(t)
        except Exception as error:
            raise InputError(
                f"{name} raised {type(error).__name__} at t = {t:.6g}: {error}"
            ) from error


def _terms(name: str, value: Any) -> list[tuple[Any, Any]]:
    """List a constant, harmonics or a sum as pairs of a matrix and its harmonic or function."""
    if isinstance(value, Mapping) and not sp.issparse(value):  # a DOK matrix is a dict too
        for k in value:
            if isinstance(k, bool) or not isinstance(k, Integral) or abs(int(k)) > MAX_HARMONIC:
                raise InputError(
                    f"the keys of {name} must be integers from -{MAX_HARMONIC} to {MAX_HARMONIC}, "
                    f"found {k!r}"
                )
        if not value:
            raise InputError(f"{name} holds no harmonics")
        return [(value[k], int(k)) for k in sorted(value)]
    if _is_term(value):
        return [(value[0], value[1])]
    if not _is_sum(value):
        return [(value, 0)]
    for item in value:
        if isinstance(item, tuple) and not _is_term(item):
            raise InputError(
                f"a term of {name} must be a matrix or (matrix, function of t), found a tuple of "
                f"{', '.join(type(part).__name__ for part in item)}"
            )
    return [(item[0], item[1]) if _is_term(item) else (item, 0) for item in value]


def first_matrices(name: str, value: Any, omega: float) -> list[Any]:
    """Return matrices of a coefficient in any form, from which to take its size and layout."""
    if isinstance(value, Samples):
        return [value._matrices[0]]
    if _is_function(value):
        _need_period(name, omega)
        return [_called(name, value, 0.0, Team.alone())]
    return [matrix for given, _ in _terms(name, value) for matrix in _matrices(given)]


def _matrices(given: Any) -> tuple[Any, ...]:
    return given._matrices if isinstance(given, Piecewise) else (given,)


def outline(name: str, value: Any) -> str:
    """Describe a coefficient's form, which decides the collective calls that will read it."""
    if isinstance(value, Samples):
        return f"{len(value._matrices)} samples"
    if value is None or _is_function(value):
        return "nothing" if value is None else "a function"
    factors = [
        f"pieces from {given._starts.tolist()}"
        if isinstance(given, Piecewise)
        else (factor if isinstance(factor, int) else "f")
        for given, factor in _terms(name, value)
    ]
    return f"terms {factors}"


def _waveform(name: str, factor: Any, omega: float, team: Team) -> Waveforms:
    if isinstance(factor, int):
        if factor:
            _need_period(name, omega)
        return Waveforms.exact(omega, (harmonics.orders(abs(factor)) == factor)[None])
    _need_period(name, omega)
    name = f"a function in {name}"

    def value(t: float) -> Array:
        result = np.asarray(_called(name, factor, t, Team.alone()))
        if result.size != 1 or result.dtype.kind not in "biufc" or not np.isfinite(result).all():
            raise InputError(f"{name} must give a finite number, found {result!r:.60} at t = {t:g}")
        return result.reshape(1)

    with team.together(InputError):
        waveforms = analysed(name, value, omega, (1024, MOST_SAMPLES))
    return team.broadcast(waveforms)


def _spanned(span: SnapshotSpan, waveforms: Waveforms) -> Expansion:
    first = Expansion([span.first], Waveforms.one(waveforms.omega))
    return first + Expansion(span.matrices(), waveforms) if len(waveforms) else first


def _span(intake: Intake, typical: list[Sparse]) -> SnapshotSpan:
    return SnapshotSpan(intake.name, intake.team, typical, by_rows=intake.role == "square")


def _from_function(intake: Intake, function: Callable[[float], Any], omega: float) -> Expansion:
    def rows(t: float) -> Sparse:
        return intake.rows(_called(intake.name, function, t, intake.layout.team))

    span = _span(intake, [rows(phase * 2 * np.pi / omega) for phase in _TYPICAL_PHASES])
    # Large matrices are dear to evaluate, so they get fewer samples.
    entries = int(intake.team.sum(span.first.nnz))
    counts = (64, MOST_SAMPLES // 2) if entries < 20_000 else (32, 512)
    waveforms = analysed(intake.name, lambda t: span.coordinates(rows(t)), omega, counts, 1.0)
    return _spanned(span, waveforms)


def _from_samples(intake: Intake, given: Samples, omega: float) -> Expansion:
    matrices = given._matrices
    span = _span(intake, [intake.rows(m) for m in matrices[:: max(1, len(matrices) // 7)]])
    columns = [span.coordinates(intake.rows(matrix)) for matrix in matrices]
    values = np.array([np.pad(c, (0, len(columns[-1]) - len(c))) for c in columns]).T
    if not len(values):
        return Expansion([span.first], Waveforms.one(omega))
    _need_period(intake.name, omega)
    return _spanned(span, fitted(intake.name, values, given._times, omega))


def _indicators(name: str, given: Piecewise, factor: Any, kinds: Array, omega: float) -> Waveforms:
    """Return, for each kind of piece, the function that is 1 on those pieces and 0 elsewhere."""
    if not isinstance(factor, int) or factor:
        raise InputError(
            f"piecewise in {name} must stand alone or as a term of a sum, with no function or "
            "harmonic as its factor"
        )
    if len(kinds) == 1:
        return Waveforms.one(omega)
    _need_period(name, omega)
    return switching(name, given, 1.0 * (np.unique(kinds)[:, None] == kinds), omega)


def _from_term(intake: Intake, given: Any, factor: Any, omega: float) -> Expansion:
    name, team = intake.name, intake.layout.team
    if not isinstance(given, Piecewise):
        return Expansion([intake.rows(given)], _waveform(name, factor, omega, team))
    distinct: dict[tuple[bytes, ...], tuple[int, Sparse]] = {}
    kinds = []
    for matrix in given._matrices:
        rows = intake.rows(matrix)
        digest = sha256(b"".join(x.tobytes() for x in (rows.data, rows.indices, rows.indptr)))
        key = tuple(team.allgather(digest.digest()))
        kinds.append(distinct.setdefault(key, (len(distinct), rows))[0])
    first, *others = (rows for _, rows in distinct.values())
    waveforms = _indicators(name, given, factor, np.array(kinds), omega)
    # Differences from the first piece, so that an entry which does not switch is not rounded.
    switches = waveforms.mixed(np.eye(len(distinct))[1:])
    return Expansion(
        [first, *(rows - first for rows in others)],
        Waveforms.stacked([Waveforms.one(omega), switches]) if others else Waveforms.one(omega),
    )


def expansion_of(intake: Intake, value: Any, omega: float) -> Expansion:
    """Read a coefficient in any form. Collective."""
    name = intake.name
    if isinstance(value, Samples):
        return _from_samples(intake, value, omega)
    if _is_function(value):
        _need_period(name, omega)
        return _from_function(intake, value, omega)
    parts = [_from_term(intake, given, factor, omega) for given, factor in _terms(name, value)]
    return Expansion(
        [term for part in parts for term in part.terms],
        Waveforms.stacked([part.waveforms for part in parts]),
    )


def coefficient_of(intake: Intake, value: Any, omega: float) -> Coefficient:
    """Read A or E, which alone may hold shell matrices. Collective."""
    name, layout = intake.name, intake.layout
    terms = [] if isinstance(value, Samples) or _is_function(value) else _terms(name, value)
    if not any(is_shell(matrix) for given, _ in terms for matrix in _matrices(given)):
        standard = expansion_of(intake, value, omega).standard(layout.team)
        return Coefficient([SparseMatrix(layout, t) for t in standard.terms], standard.waveforms)

    def matrix_of(given: Any) -> Matrix:
        if not is_shell(given):
            return SparseMatrix(layout, intake.rows(given))
        with layout.team.together(InputError):
            intake.checked_shape(given)
        if layout.team.any(given.getLocalSize() != (layout.size, layout.size)):
            raise InputError(f"{name} is a shell matrix whose rows are shared out unlike the rest")
        return ShellMatrix(layout, given, name)

    matrices = [matrix_of(matrix) for given, _ in terms for matrix in _matrices(given)]
    waveforms = Waveforms.stacked(
        [
            _indicators(name, given, factor, np.arange(len(given._starts)), omega)
            if isinstance(given, Piecewise)
            else _waveform(name, factor, omega, layout.team)
            for given, factor in terms
        ]
    )
    if np.allclose(waveforms.real_part().features(), waveforms.features(), rtol=0, atol=1e-14):
        waveforms = waveforms.real_part()
    means = waveforms.fourier(0)[:, 0]
    present = np.flatnonzero(means) if means.any() else np.array([0])
    parts = [matrices[j] for j in present]
    mean: Matrix = Combination(means[present], parts)
    if all(part.assembled for part in parts):
        mean = SparseMatrix(layout, combined_rows(means[present], [p.rows() for p in parts]))
    varying = np.flatnonzero(waveforms.without_mean().features().any(axis=1))
    rest = waveforms.without_mean().mixed(np.eye(len(means))[varying])
    return Coefficient(
        [mean, *(matrices[j] for j in varying)], Waveforms.stacked([Waveforms.one(omega), rest])
    )
