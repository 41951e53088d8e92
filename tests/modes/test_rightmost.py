"""Stability. Small systems go to the dense method, so most tests here turn that off."""

import warnings

import numpy as np
import pytest
from mode_routes import without
from scipy import linalg, sparse

import ltpfloq as lf
import reference_systems as truth
from ltpfloq.modes import line_search
from reference_systems import REFERENCES, assert_exponents, manufactured

slow = pytest.mark.slow


@pytest.fixture
def sparse_only():
    with without("dense", "projection"):
        yield


def by_growth(exponents):
    exponents = np.asarray(exponents)
    return exponents[np.argsort(-exponents.real, kind="stable")]


def hidden_instability(frequency, n=300):
    """Slow stable modes, and one weakly unstable oscillation far above them."""
    far = sparse.csr_matrix([[0.02, frequency], [-frequency, 0.02]])
    A = sparse.block_diag([sparse.diags(-np.linspace(0.01, 30, n)), far], format="lil")
    A[:n, n] = 0.1
    return A.tocsr()


@pytest.mark.mpi
@pytest.mark.parametrize("periodic", [False, True])
def test_an_unstable_mode_far_behind_many_slow_ones(sparse_only, engine, periodic):
    A = hidden_instability(5e4)
    if periodic:
        A = [A, (0.3 * sparse.identity(A.shape[0]), np.cos)]
    modes = lf.rightmost_modes(lf.LTPSystem(A, omega=1.0, engine=engine), 3)
    np.testing.assert_allclose(modes.exponents.real, [0.02, 0.02, -0.01], rtol=1e-6)
    np.testing.assert_allclose(modes.exponents.imag, [5e4, -5e4, 0])
    assert (modes.verdict, modes.complete) == ("unstable", True)


def test_a_parametric_resonance_that_the_mean_system_lacks(sparse_only, engine):
    n, frequency = 100, 12.0
    spring = sparse.csr_matrix([[0, frequency], [-frequency, -0.4]])
    A = sparse.block_diag([sparse.diags(-np.linspace(0.01, 5, n)), spring])
    pump = sparse.csr_matrix(([1.5], ([n + 1], [n])), shape=A.shape)
    system = lf.LTPSystem({-1: pump / 2, 0: A, 1: pump / 2}, omega=2 * frequency, engine=engine)
    small = {-1: pump[n:, n:] / 2, 0: spring, 1: pump[n:, n:] / 2}
    L, _ = truth.hill_matrices(truth.Plain(small, np.ones((2, 1)), None, 2 * frequency), 8)
    modes = lf.rightmost_modes(system, 1)
    values = linalg.eigvals(L.toarray())
    central = values[abs(values.imag - frequency) < 1]
    assert modes.exponents.real == pytest.approx([central.real.max()])
    assert modes.exponents.imag.tolist() == [frequency]
    assert modes.verdict == "unstable"


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("markus_yamabe", "unstable"),
        ("stiff", "marginal within the error"),
        ("mathieu", "marginal within the error"),
        ("zhou_hagiwara", "stable"),
    ],
)
def test_systems_from_the_literature(name, verdict, dense, request):
    if not dense:
        request.getfixturevalue("sparse_only")
    reference = REFERENCES[name]
    modes = lf.rightmost_modes(reference.system(), 1)
    assert len(modes) == (2 if name == "mathieu" else 1)
    expected = reference.exponents[: len(modes)]
    assert_exponents(modes.exponents, expected, reference.tol, omega=reference.omega)
    assert (modes.verdict, modes.complete) == (verdict, True)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_ranks_without_rows_and_fewer_modes_than_asked(sparse_only, engine):
    for A in ([[-2.0]], [[[-2.0]], ([[1.0]], np.cos)]):
        modes = lf.rightmost_modes(lf.LTPSystem(A, omega=1.0, engine=engine))
        np.testing.assert_allclose(modes.exponents, [-2])
        assert modes.complete


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("spectrum", "options"),
    [("unstable", {"mass": True, "real": False}), ("oscillatory", {"modulation": 0})],
)
def test_manufactured_systems(sparse_only, engine, spectrum, options):
    exact = manufactured(2, 25, spectrum, **options)
    system = exact.system(engine=engine)
    modes = lf.rightmost_modes(system, 2)
    assert_exponents(modes.exponents, by_growth(exact.exponents)[: len(modes)], omega=system.omega)
    assert modes.complete


@pytest.mark.parametrize("periodic", [False, True])
def test_a_repeated_exponent_is_found_whole(sparse_only, periodic):
    line = sparse.diags([1.0, -2, 1], [-1, 0, 1], (8, 8))
    A = sparse.kronsum(line, line)
    system = lf.LTPSystem([A, (A / 2, np.cos)] if periodic else A, omega=1.0)
    modes = lf.rightmost_modes(system, 2)
    np.testing.assert_allclose(modes.exponents, linalg.eigvalsh(A.toarray())[::-1][:3], rtol=1e-8)


def test_a_rigid_body_mode_is_marginal(sparse_only):
    difference = sparse.diags([-1.0, 1], [0, 1], (9, 10))
    K = difference.T @ difference
    modes = lf.rightmost_modes(lf.LTPSystem.second_order(None, 0.5 * K, K), 1)
    assert len(modes) == 2
    assert (abs(modes.exponents) <= modes.errors).all()
    # A residual of tol moves a defective pair by up to 2 √tol.
    assert modes.errors.max() < 2 * np.sqrt(1e-8)
    assert modes.verdict == "marginal within the error"


def test_a_saddle_point_gives_no_infinite_eigenvalue(sparse_only, engine):
    modes = lf.rightmost_modes(truth.stokes_matrices(4).system(engine=engine), 2)
    assert_exponents(modes.exponents, by_growth(truth.stokes_modes(4).exponents)[: len(modes)])
    assert modes.complete


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_units_of_time_and_of_the_equations_change_nothing(sparse_only, factor):
    A = hidden_instability(300.0, 40)
    rows = sparse.diags(factor ** np.linspace(-1, 1, 42))
    A = [factor * rows @ A, (factor * rows, lambda t: np.cos(factor * t))]
    modes = lf.rightmost_modes(lf.LTPSystem(A, E=rows, omega=factor), 3)
    np.testing.assert_allclose(modes.exponents / factor, [0.02 + 300j, 0.02 - 300j, -0.01], 1e-8)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("N", [0, 1, 3, 6, 12])
def test_the_verdict_does_not_flip_with_N(N, dense, request):
    if not dense:
        request.getfixturevalue("sparse_only")
    # Just inside a tongue of instability, where the mean system is neutral.
    system = truth.mathieu(a=-1.52)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = lf.rightmost_modes(system, 1, harmonics=N).verdict
        except lf.ConvergenceError as error:
            outcome = str(error)
    assert outcome == "unstable" if N >= 6 else outcome != "stable"
    if N < 6:
        assert f"N = {N}" in outcome + "".join(str(warning.message) for warning in caught)


def test_a_search_that_runs_out_says_so(sparse_only, monkeypatch):
    monkeypatch.setattr(line_search, "BUDGET", (100, 100))
    K = sparse.diags(np.arange(1.0, 200) ** 2)
    system = lf.LTPSystem.second_order(None, 1e-3 * sparse.identity(199) + 1e-7 * K, K)
    with pytest.warns(lf.AccuracyWarning, match="may be incomplete"):
        modes = lf.rightmost_modes(system, 2)
    assert not modes.complete
    assert "May be incomplete" in repr(modes)


def test_a_warm_start_and_a_repeated_call(sparse_only):
    first = lf.rightmost_modes(lf.models.stirred(7), 3)
    again = lf.rightmost_modes(lf.models.stirred(7), 3)
    np.testing.assert_array_equal(again.exponents, first.exponents)
    warm = lf.rightmost_modes(lf.models.stirred(7, stir=1.05), 3, start=first)
    expected = truth.hill_modes(truth.stirred_matrices(7, 1.05), 5).exponents
    assert_exponents(warm.exponents, by_growth(expected)[:3])
    assert warm.solves < first.solves
    with pytest.raises(lf.InputError, match="start"):
        lf.rightmost_modes(lf.models.stirred(6), start=first)


@pytest.mark.parametrize(
    ("name", "value"), [("count", 0), ("tol", -1), ("harmonics", "many"), ("start", [1.0])]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(lf.InputError, match=name):
        lf.rightmost_modes(truth.zhou_hagiwara(), **{name: value})


@slow
def test_the_unstable_pole_of_a_power_grid(data, engine):
    modes = lf.rightmost_modes(REFERENCES["bips98_606"].system(engine, data), 1)
    np.testing.assert_allclose(modes.exponents, [0.00294466], rtol=2e-6)
    assert (modes.verdict, modes.complete) == ("unstable", True)


@slow
def test_ten_thousand_states():
    modes = lf.rightmost_modes(lf.models.stirred(100))
    assert_exponents(modes.exponents, truth.STIRRED_RIGHTMOST[100][:6])
    assert (modes.verdict, modes.complete) == ("stable", True)
