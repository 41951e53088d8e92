"""Requested and estimated errors, against the full system on grids that the method never saw."""

import contextlib
import warnings

import numpy as np
import pytest
from scipy import linalg

import ltpfloq as lf
import reference_systems as ref
from model_judge import JUDGES, highest, judged
from reference_systems.literature import stored_variables

slow = pytest.mark.slow
SLICOT = ("building", "cdplayer", "heat", "pde")
PUBLIC = (*SLICOT, "cart3", "bips98_606", "rail_371", "rail_5177", "rail_20209")
FROM_FUNCTIONS = ("markus_yamabe", "stiff", "meissner", "van_der_pol", "zhou_hagiwara", "cart3")
QUICK = ("pde", "penzl", "markus_yamabe", "zhou_hagiwara")
# The Hankel limit of stirred(16) at two orders, computed by quadrature of the dense Gramians.
HANKEL_LIMITS = {10: 9.3e-6, 16: 3.2e-8}


@pytest.fixture
def case(name, request):
    """The system and its judge."""
    data = request.getfixturevalue("data") if name in PUBLIC else None
    judge = judged(name, data)
    system = ref.REFERENCES[name].system(data=data) if name in FROM_FUNCTIONS else judge.system()
    return system, judge


@contextlib.contextmanager
def rough_modes_allowed(name):
    """The modes of a square wave, or of snapshots, miss their tolerance and say so."""
    with warnings.catch_warnings():
        if name in ("meissner", "cart3"):
            warnings.filterwarnings("ignore", ".*exponents .*about", lf.AccuracyWarning)
        yield


def assert_estimate(model, true):
    if true > 1e-10:
        assert true / 3 <= model.error_estimate <= 3 * true


def requests():
    for name in JUDGES:
        for error in (1e-2, 1e-4, 1e-6) if name != "meissner" else (1e-2,):
            quick = name in QUICK or (name, error) in (("stirred16", 1e-4), ("building", 1e-2))
            yield pytest.param(name, error, marks=[] if quick else [slow])


@pytest.mark.parametrize(("name", "error"), list(requests()))
def test_the_error_is_within_the_request_and_near_the_estimate(case, name, error):
    system, judge = case
    with rough_modes_allowed(name):
        model = lf.reduce(system, error=error)
    true = judge.error(model)
    assert true <= error
    assert_estimate(model, true)
    assert model.real
    assert judge.lasting or model.exponents.real.max() < 0


@slow
@pytest.mark.parametrize(("order", "goal"), [(10, 2e-5), (16, 1e-7)])
@pytest.mark.parametrize("name", ["stirred16", "stirred100"])
def test_balancing_reaches_the_hankel_limit(case, name, order, goal):
    system, judge = case
    model = lf.reduce(system, order)
    limit, true = model.hankel_values[:, order].max() / judge.peak, judge.error(model)
    assert model.order == order
    assert model.R is not None
    assert not model.own_exponents.any()
    assert true <= 3 * limit
    assert_estimate(model, true)
    if name == "stirred16":
        assert limit == pytest.approx(HANKEL_LIMITS[order], rel=0.05)
        assert true <= goal


@slow
@pytest.mark.parametrize("name", [n for n in JUDGES if n not in ("meissner", "rail_20209")])
def test_the_default_is_never_worse_than_modal_truncation(case, name):
    system, judge = case
    with rough_modes_allowed(name):
        modal = lf.reduce(system, min(10, system.n), method="modal")
        default = lf.reduce(system, modal.order)
    assert default.order <= modal.order
    assert judge.error(default) <= 1.02 * judge.error(modal) + 1e-10
    assert_estimate(modal, judge.error(modal))


@pytest.mark.parametrize("name", SLICOT)
def test_hankel_values_are_the_published_ones(data, name):
    stored = np.sort(stored_variables(data / "lti" / f"{name}.mat")["hsv"].ravel())[::-1]
    stored = stored[stored >= 1e-6 * stored[0]]
    model = lf.reduce(ref.public_matrices(data, name).system(), 4, method="balanced")
    np.testing.assert_allclose(model.hankel_values[0, : len(stored)], stored, rtol=1e-4)


def dense_balanced_errors(plain, judge):
    """The error of square-root balanced truncation at the orders 1, 2, ..."""
    A, B, C = plain.A[0].toarray(), plain.B, plain.C
    roots = []
    for M, port in ((A, B), (A.T, C.T)):
        values, vectors = linalg.eigh(linalg.solve_continuous_lyapunov(M, -port @ port.T))
        roots.append(vectors * np.sqrt(abs(values)))
    U, values, Vh = linalg.svd(roots[1].T @ roots[0])
    for r in range(1, plain.n + 1):
        V, W = (x[:, :r] / np.sqrt(values[:r]) for x in (roots[0] @ Vh.T, roots[1] @ U))
        poles, modes = linalg.eig(W.T @ A @ V)
        weights = 1 / (1j * judge.frequencies[:, None, None] - poles)
        response = (C @ V @ modes * weights) @ linalg.solve(modes, W.T @ B)
        yield highest(judge.values - response) / judge.peak


@slow
@pytest.mark.parametrize("error", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("name", SLICOT)
def test_the_order_is_about_the_least_that_balanced_truncation_allows(case, data, name, error):
    system, judge = case
    errors = dense_balanced_errors(ref.public_matrices(data, name), judge)
    least = next(order for order, reached in enumerate(errors, 1) if reached <= error)
    assert lf.reduce(system, error=error).order <= least + 2
