"""SADPA on the spectra, ports and scalings that break the dominant pole algorithm as printed."""

import numpy as np
import pytest
from scipy import linalg, sparse

import ltpfloq as lf
import reference_systems as rs
from reference_systems.awkward import turned

slow = pytest.mark.slow


def search(system, count, **options):
    return lf.dominant_modes(system, count, method="sadpa", **options)


def with_background(block, periodic, weights=1.0, count=8):
    """`block` among weak, faster real modes."""
    R = linalg.block_diag(block, -np.diag(np.linspace(3.3, 20, count)))
    port = np.concatenate([np.broadcast_to(weights, len(block)), np.full(count, 0.3)])
    return turned(R, port, port, periodic)


def oscillator(decay, frequency):
    return np.array([[-decay, frequency], [-frequency, -decay]])


both = pytest.mark.parametrize("periodic", [False, True])


@both
def test_a_repeated_exponent_comes_whole_though_one_port_excites_one_mode(periodic):
    modes = search(with_background(-np.eye(3), periodic), 1)
    rs.assert_exponents(modes.exponents, [-1, -1, -1])
    np.testing.assert_allclose(modes.dominance, 3, rtol=1e-6)
    assert rs.biorthogonality_error(modes) < 1e-6


def test_a_repeated_exponent_is_ranked_by_its_whole_eigenspace():
    R = -np.diag([1, 1, 1.5, *np.linspace(5, 20, 20)])
    B = np.vstack([np.eye(2), [1.4, 0], np.full((20, 2), 0.1)])
    modes = search(turned(R, B, B.T, False), 1)
    rs.assert_exponents(modes.exponents, [-1, -1])
    np.testing.assert_allclose(modes.dominance, np.sqrt(2), rtol=1e-6)


def test_the_double_modes_of_a_square():
    m = 9
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(m, m))
    values = -4 * np.sin(np.pi * np.array([1, 2]) / (2 * m + 2)) ** 2
    port = np.zeros(m * m)
    port[2 * m + 1] = 1
    modes = search(lf.LTPSystem(sparse.kronsum(line, line), port, port), 3)
    rs.assert_exponents(modes.exponents, [values.sum(), values.sum(), 2 * values[0]], ordered=False)


@both
@pytest.mark.parametrize("size", [2, 3])
def test_a_jordan_block_stays_together(periodic, size):
    modes = search(with_background(np.eye(size, k=1) - np.eye(size), periodic), 1)
    assert len(modes) == size
    assert abs(modes.exponents + 1).max() <= max(modes.errors.max(), 1e-12) < 1e-2
    assert modes.exponents.mean() == pytest.approx(-1, abs=1e-7)
    assert np.linalg.norm(np.triu(modes.R, 1)) > 0.1


def test_a_negative_multiplier_is_one_mode():
    def A(t):
        c, s = np.cos(t), np.sin(t)
        pair = [[-1 + 0.8 * c * c, 1 - 0.8 * c * s], [-1 - 0.8 * c * s, -1 + 0.8 * s * s]]
        return linalg.block_diag(pair, -np.diag(np.linspace(6, 20, 6)))

    modes = search(lf.LTPSystem(A, np.ones(8), np.ones(8), period=np.pi), 2)
    rs.assert_exponents(modes.exponents, [-0.2 + 1j, -1 + 1j])
    np.testing.assert_allclose(modes.multipliers, -np.exp([-0.2 * np.pi, -np.pi]), rtol=1e-6)
    assert len(modes) == 2


@both
def test_neutral_and_unstable_modes_are_ranked_however_weakly_driven(periodic):
    modes = search(with_background(np.diag([0, 0.5, -1]), periodic, [1e-2, 1, 1]), 3)
    rs.assert_exponents(modes.exponents, [0, 0.5, -1])
    np.testing.assert_allclose(modes.dominance, [np.inf, 2, 1], rtol=1e-6)
    assert modes.verdict == "unstable"


@both
def test_a_shift_exactly_on_an_exponent(periodic):
    modes = search(with_background(np.diag([-1, -2]), periodic), 2, shifts=[-2, -1])
    rs.assert_exponents(modes.exponents, [-1, -2])


@pytest.mark.parametrize(
    ("periodic", "method"),
    [(False, "sadpa"), (True, "sadpa"), pytest.param(True, "auto", marks=slow)],
)
def test_a_sharp_faint_resonance_far_up_the_axis_is_not_missed(periodic, method):
    R = linalg.block_diag(oscillator(1e-4, 731.0), -np.diag(np.geomspace(0.1, 2000, 60)))
    port = np.concatenate([[0.04, 0], np.ones(60)])
    modes = lf.dominant_modes(turned(R, port, port, periodic), 4, method=method)
    rs.assert_exponents(
        modes.exponents, [-0.1, -0.1 * 20000 ** (1 / 59), -1e-4 + 731j, -1e-4 - 731j]
    )


@both
def test_ports_whose_harmonics_do_not_overlap(periodic):
    mean = -np.diag(np.arange(1.0, 9))
    A = [mean, (0.2 * periodic * np.eye(8), np.cos)]
    B, C = {3: np.ones(8) / 2, -3: np.ones(8) / 2}, np.ones(8)
    modes = search(lf.LTPSystem(A if periodic else mean, B, C, omega=1.0), 3)
    rs.assert_exponents(modes.exponents, [-1, -2, -3])


@both
def test_fewer_controllable_and_observable_modes_than_count(periodic):
    B, C = np.zeros(12), np.zeros(12)
    B[:6], C[4:] = 1, 1
    modes = search(turned(-np.diag(np.linspace(1, 6.5, 12)), B, C, periodic), 5)
    assert len(modes) == 2
    rs.assert_exponents(modes.exponents, [-3, -3.5])
    assert modes.complete


@pytest.mark.parametrize("B", [np.zeros(4), np.array([1.0, 1, 0, 0])])
def test_no_response_gives_no_modes(B):
    system = lf.LTPSystem(-np.diag([1.0, 2, 3, 4]), B, np.array([0.0, 0, 1, 1]))
    assert len(search(system, 2)) == 0


def test_one_state():
    system = lf.LTPSystem([[[-1.0]], ([[2.0]], np.cos)], [1.0], [1.0], omega=1.0)
    rs.assert_exponents(search(system, 3).exponents, [-1])


def test_a_mode_keeps_a_frequency_many_times_omega():
    modes = search(with_background(oscillator(0.1, 200.3), True), 2)
    rs.assert_exponents(modes.exponents, [-0.1 + 200.3j, -0.1 - 200.3j])


def pulsing(omega):
    A = -np.diag([1.0, 3, 7, 12])
    weights = np.array([1, 0.3, 0.1, 0.01])
    return lf.LTPSystem([A, (0.5 * A, lambda t: np.cos(omega * t))], weights, weights, omega=omega)


def test_a_slow_period_gets_the_harmonics_it_needs():
    modes = search(pulsing(0.2), 1)
    rs.assert_exponents(modes.exponents, [-1])
    assert modes.harmonics >= 12
    assert modes.residuals.max() <= 1e-8


def test_a_fixed_depth_that_is_too_small_is_named():
    with pytest.warns(lf.AccuracyWarning, match="N = 3 harmonics are too few"):
        modes = search(pulsing(2.0), 1, harmonics=3)
    assert 1e-8 < modes.residuals[0] < 1e-2
    assert abs(modes.exponents[0] + 1) <= modes.errors[0]
    with pytest.raises(lf.ConvergenceError, match="N = 1 harmonics are too few"):
        search(pulsing(0.2), 1, harmonics=1)


def test_rough_coefficients_warn_with_the_accuracy_reached():
    reference = rs.REFERENCES["meissner"]
    with pytest.warns(lf.AccuracyWarning, match="not smooth.*accurate to about"):
        modes = search(reference.system(), 2)
    reference.check(modes)
    errors = rs.exponent_errors(modes.exponents, reference.exponents, 2.0, absolute=True)
    assert errors.max() <= modes.errors.min() < 1e-2


@pytest.mark.parametrize("m", [3, pytest.param(5, marks=slow)])
def test_a_saddle_point_gives_no_infinite_eigenvalue(m):
    truth = rs.stokes_modes(m)
    modes = search(rs.stokes_matrices(m).system(), 6)
    rs.assert_exponents(modes.exponents, truth.exponents[: min(6, (m - 1) ** 2)])
    assert len(modes) <= (m - 1) ** 2
    assert modes.complete


def test_a_response_that_grows_without_bound_has_only_its_finite_poles():
    E = linalg.block_diag(np.eye(3), np.eye(2, k=1))
    A = linalg.block_diag(-np.diag([1.0, 2, 4]), np.eye(2))
    X, Y = (np.eye(5) + 0.3 * np.eye(5, k=k) for k in (1, 2))
    modes = search(lf.LTPSystem(X @ A @ Y, X @ np.ones(5), np.ones(5) @ Y, E=X @ E @ Y), 5)
    assert len(modes) == 3
    rs.assert_exponents(modes.exponents, [-1, -2, -4])


@pytest.mark.parametrize("modulation", [0, pytest.param(0.3, marks=slow)])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("what", ["time", "port", "equations"])
def test_units_change_nothing(what, factor, modulation):
    truth = rs.manufactured(11, 20, modulation=modulation, mass=True)
    plain = truth.plain
    time, port, equations = (
        factor if what == name else 1 for name in ("time", "port", "equations")
    )
    A = {k: M * time * equations for k, M in plain.A.items()}
    E = {k: M * equations for k, M in plain.E.items()}
    scaled = rs.Plain(A, plain.B * port * time * equations, plain.C, plain.omega * time, E)
    modes = search(scaled.system(), 3)
    rs.assert_exponents(modes.exponents / time, truth.exponents[: len(modes)], omega=plain.omega)
    np.testing.assert_allclose(modes.dominance / port, truth.dominance[: len(modes)], rtol=1e-6)
