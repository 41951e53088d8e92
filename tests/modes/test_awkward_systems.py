"""Every route to the modes, on every kind of awkward system, on both engines and under MPI."""

import re
import warnings

import numpy as np
import pytest
from mode_routes import ROUTES

import ltpfloq as lf
import reference_systems as ref
from reference_systems.awkward import AWKWARD

# The cases that are quick on every route, and show most under MPI.
QUICK = ("negative multipliers", "saddle point", "one state")


def expected_exponents(case, route, found):
    """What the route should list, given that it may finish a pair or a block."""
    if route.job == "all":
        return case.exponents
    listed = case.exponents[: case.seen]
    if route.job == "rightmost":
        listed = case.exponents[np.argsort(-case.exponents.real, kind="stable")]
    return listed[: max(found, case.count)]


def pairing(system, modes, t):
    core = system._core
    return core.team.sum(modes.Q(t).conj().T @ core.E.apply_at(t, modes.P(t)))


def check(name, route, engine):
    case = AWKWARD[name]()
    system = case.build(engine=engine)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lf.AccuracyWarning)
        modes = route(system, case.count)
    if name == "square wave" and modes.route in ("dense", "projection"):  # pieces in time hold it
        case.warning, case.tol = None, 1e-10
    said = [str(warning.message) for warning in caught]
    assert any(re.search(case.warning, text) for text in said) if case.warning else not said, said
    assert modes.complete, modes

    expected = expected_exponents(case, route, len(modes))
    assert len(modes) == len(expected), modes
    ref.assert_exponents(modes.exponents, expected, case.tol, ordered=False)
    errors = ref.exponent_errors(expected, modes.exponents, absolute=True)
    assert (errors <= modes.errors + 1e-12 * abs(modes.exponents)).all(), (errors, modes)
    if case.real:
        assert (
            np.sum(modes.exponents.imag == 0) == np.sum(abs(expected.imag) < 1e-9)
            or case.tol > 1e-7
        )
    if route.job == "rightmost":
        assert (np.diff(modes.exponents.real) <= case.tol).all()
    else:
        ref.assert_exponents(
            modes.exponents, expected[: min(case.count, case.seen or 99)], case.tol
        )
        np.testing.assert_allclose(modes.dominance[: len(case.dominance)], case.dominance, 1e-6)
    if route.job != "dominant":
        assert modes.verdict == case.verdict
    if not case.warning:
        assert modes.residuals.max() <= 1e-8
        np.testing.assert_allclose(pairing(system, modes, 0.7), np.eye(len(modes)), atol=1e-6)
    assert not np.isnan(modes.multipliers).any()


def cases(dense):
    for name in AWKWARD:
        for route in (route for route in ROUTES.values() if route.dense == dense):
            quick = name in QUICK or route.name == "all"
            marks = [] if quick else [pytest.mark.slow]
            yield pytest.param(name, route, marks=marks, id=f"{name}-{route.name}")


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "route"), list(cases(dense=True)))
def test_dense_routes(name, route):
    """They use LAPACK whatever the engine."""
    check(name, route, None)


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "route"), list(cases(dense=False)))
def test_sparse_routes(name, route, engine):
    check(name, route, engine)
