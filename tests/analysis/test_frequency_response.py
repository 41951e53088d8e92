"""The PHV and the HTF of full systems."""

import numpy as np
import pytest
from response_truth import assert_close, hill_htf, hill_phv
from scipy import io, special

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.analysis.feedthrough import feedthrough

pytestmark = pytest.mark.three_ranks
ONE = np.ones((1, 1))


def breathing(depth, engine=None, harmonic=1):
    """x' = (-1 + depth cos(harmonic t)) x + u, y = x."""
    A = {0: -ONE, harmonic: depth / 2 * ONE, -harmonic: depth / 2 * ONE}
    return lf.LTPSystem(A, ONE, ONE, omega=1.0, engine=engine)


@pytest.mark.mpi
@pytest.mark.parametrize("real", [True, False])
def test_phv_and_htf_match_the_hill_matrix(engine, real):
    plain = ref.manufactured(3, 7, inputs=2, outputs=3, mass=True, real=real).plain
    system, s = plain.system(engine=engine), 0.1 + 0.7j
    assert_close(system.phv(s, harmonics=3), hill_phv(plain, s, 3), 1e-9)
    assert_close(system.htf(s, harmonics=1), hill_htf(plain, s, 1), 1e-9)


def test_an_array_of_points_adds_its_axes_in_front(engine):
    plain = ref.stirred_matrices(4)
    points = np.array([[0, 1j, 9j]])
    expected = np.array([[hill_phv(plain, s, 2) for s in points[0]]])
    assert_close(plain.system(engine=engine).phv(points, harmonics=2), expected, 1e-9)


@pytest.mark.mpi
def test_the_window_grows_past_the_harmonics_asked_for(engine):
    # Exact: P = exp(a sin t), so g_0(s) is the sum of (-1)^k I_k(a)² / (s + 1 + ik).
    k, s = np.arange(-60, 61), 0.3j
    exact = np.sum((-1.0) ** k * special.iv(k, 6.0) ** 2 / (s + 1 + 1j * k))
    assert breathing(6.0, engine).phv(s, harmonics=0)[0, 0, 0] == pytest.approx(exact, rel=1e-8)


def test_a_modulation_far_outside_the_first_window_is_felt(engine):
    k = np.arange(-20, 21)
    exact = np.sum((-1.0) ** k * special.iv(k, 0.5) ** 2 / (1 + 20j * k))
    found = breathing(10.0, engine, harmonic=20).phv(0.0, harmonics=0)
    assert found[0, 0, 0] == pytest.approx(exact, rel=1e-9)


@pytest.mark.mpi
def test_periodic_ports_and_feedthrough(engine):
    system = lf.LTPSystem(
        -ONE, {20: 2 * ONE}, {-19: 3j * ONE}, D={-1: 5 * ONE}, omega=0.5, engine=engine
    )
    expected = np.array([5, 0, 6j / (1 + 11j)])
    assert_close(system.phv(1j, harmonics=1).ravel(), expected, 1e-12)


def test_a_constant_system_has_a_block_diagonal_htf(engine):
    for omega in (None, 2.0):
        system = lf.LTPSystem(-ONE, ONE, ONE, omega=omega, engine=engine)
        expected = np.diag(1 / (1 + 1j + 1j * (omega or 0) * np.arange(-1, 2)))
        assert_close(system.htf(1j, harmonics=1), expected, 1e-12)


def switched(engine):
    """x' = -a(t) x + u with a = 1, then 3, for half of the period 2 each; and the mean of x."""
    system = lf.LTPSystem(
        [(-ONE, lambda t: 1.0 if t % 2 < 1 else 3.0)], ONE, ONE, period=2.0, engine=engine
    )
    e1, e3 = np.exp(-1), np.exp(-3)
    start = ((1 - e1) * e3 + (1 - e3) / 3) / (1 - e1 * e3)
    middle = 1 + (start - 1) * e1
    return system, (1 + (start - 1) * (1 - e1) + 1 / 3 + (middle - 1 / 3) * (1 - e3) / 3) / 2


def test_a_square_wave_is_resolved_or_reported(engine):
    system, mean = switched(engine)
    assert system.phv(0.0, harmonics=0).item() == pytest.approx(mean, rel=1e-6)
    assert system.phv(0.0, harmonics=0, tol=1e-13).item() == pytest.approx(mean, rel=1e-12)
    with pytest.warns(lf.AccuracyWarning, match="rough.*N = 256"):
        found = system.phv(0.0, harmonics=0, tol=1e-13, solver="direct")
    assert found.item() == pytest.approx(mean, rel=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("s", [-1.0, -1 + 2j])
def test_a_pole_is_refused(engine, s):
    with pytest.raises(lf.InputError, match="on a pole"):
        breathing(1.0, engine).phv(s, harmonics=1)


def test_a_pole_at_zero_is_refused_but_its_neighbourhood_is_not(engine):
    system = lf.LTPSystem(np.diag([0.0, -1.0]), np.ones(2), np.ones(2), engine=engine)
    with pytest.raises(lf.InputError, match="on a pole"):
        system.phv(0.0)
    assert system.phv(1e-9j).item() == pytest.approx(1 / 1e-9j + 1, rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"s": np.nan}, "s must be finite"),
        ({"s": "1j"}, "s must hold numbers"),
        ({"s": []}, "at least one"),
        ({"s": 1j, "harmonics": -1}, "harmonics"),
        ({"s": 1j, "harmonics": 1.5}, "harmonics"),
        ({"s": 1j, "harmonics": 10**9}, "harmonics"),
        ({"s": 1j, "tol": 0}, "tol"),
    ],
)
def test_bad_arguments(arguments, message):
    for method in (breathing(1.0).phv, breathing(1.0).htf):
        with pytest.raises(lf.InputError, match=message):
            method(**arguments)


def test_a_response_needs_ports():
    with pytest.raises(lf.InputError, match="no B and no C"):
        lf.LTPSystem(-ONE).phv(1j)


@pytest.mark.parametrize("name", ["building", "cdplayer", "heat", "pde"])
def test_published_magnitudes(engine, data, name):
    stored = io.loadmat(data / "lti" / f"{name}.mat", variable_names=["w", "mag"])
    step = 1 + stored["w"].size // 20
    system = ref.public_matrices(data, name).system(engine=engine)
    found = np.abs(system.phv(1j * stored["w"].ravel()[::step])[:, 0]).swapaxes(1, 2)
    assert_close(found.reshape(len(found), -1), stored["mag"][::step], 1e-8)


@pytest.mark.mpi
def test_the_feedthrough_of_a_periodic_algebraic_equation(engine):
    # 0 = x1 - (2 + cos t) x2 + u and y = x1 + x2, so D(t) = 1 / (2 + cos t) + 0.25.
    ripple = np.diag([0, -0.5])
    A = {-1: ripple, 0: np.array([[-1.0, 1], [1, -2]]), 1: ripple}
    system = lf.LTPSystem(
        A, np.ones(2), np.ones(2), np.diag([1.0, 0]), ONE / 4, omega=1.0, engine=engine
    )
    D, unbounded = feedthrough(system._core)
    k = np.arange(D.shape[-1]) - D.shape[-1] // 2
    assert not unbounded
    assert len(k) > 20
    assert_close(D.ravel(), (np.sqrt(3) - 2) ** abs(k) / np.sqrt(3) + (k == 0) / 4, 1e-8)


def test_a_singular_mass_without_empty_rows_is_noticed(engine):
    # With w = x1 + x2 and v = x1 - x2: 2 w' = -w + u and v = u.
    system = lf.LTPSystem(-np.eye(2), [1.0, 0], [1.0, 0], np.ones((2, 2)), engine=engine)
    assert feedthrough(system._core).D.item() == pytest.approx(0.5, rel=1e-6)


def test_a_very_fast_mode_is_no_feedthrough(engine):
    for E in (np.diag([1, 1e-7, 1]), np.diag([1, 1e-7, 0])):
        system = lf.LTPSystem(-np.eye(3), [1.0, 1, 0], np.ones(3), E, engine=engine)
        D, unbounded = feedthrough(system._core)
        assert not unbounded
        assert not D.any()


def test_incompressibility_adds_no_feedthrough(engine):
    D, unbounded = feedthrough(ref.stokes_matrices(4).system(engine=engine)._core)
    assert not unbounded
    assert not D.any()


def test_a_differentiator_is_unbounded(engine):
    system = lf.LTPSystem(np.eye(2), [0.0, 1], [1.0, 0], np.eye(2, k=1), engine=engine)
    assert feedthrough(system._core).unbounded


def test_the_public_descriptor_models(engine, data):
    assert feedthrough(ref.public_matrices(data, "mna1").system(engine=engine)._core).unbounded
    # The power system has index 1, so its feedthrough is -C2 A22⁻¹ B2.
    from scipy.sparse.linalg import spsolve

    plain = ref.public_matrices(data, "bips98_606")
    algebraic = np.flatnonzero(plain.E[0].diagonal() == 0)
    states = spsolve(plain.A[0][algebraic][:, algebraic].tocsc(), plain.B[algebraic])
    D, unbounded = feedthrough(plain.system(engine=engine)._core)
    assert not unbounded
    np.testing.assert_allclose(D[..., 0], -plain.C[:, algebraic] @ states, atol=1e-8)
