"""Stability of lightly damped structures, against their monodromy matrices."""

import numpy as np
import pytest
from mode_routes import without
from scipy import integrate, linalg, sparse

import ltpfloq as lf
from ltpfloq.modes import fast_suspects, head_start, leapfrog
from reference_systems import assert_exponents

LEAPFROG = "damping no faster mode"


@pytest.fixture(autouse=True)
def sparse_only():
    with without("dense", "projection"):
        yield


def string(n):
    """The stiffness and the damping of a string, and a tension that grows along it."""
    slope = (n + 1) * (np.eye(n + 1, n) - np.eye(n + 1, n, -1))
    K = slope.T @ slope
    return K, 0.02 * np.eye(n) + 1e-3 * K, slope.T @ np.diag(np.linspace(0, 0.2, n + 1)) @ slope


def true_exponents(M, D, K, swing, omega):
    """Modulo i omega, rightmost first."""
    n, period = len(K), 2 * np.pi / omega
    D, K, swing = (np.linalg.solve(M, X) for X in (D, K, swing))

    def slope(t, x):
        q, v = x.reshape(2, n, 2 * n)
        return np.ravel([v, -D @ v - (K + np.cos(omega * t) * swing) @ q])

    start = np.eye(2 * n, dtype=np.result_type(D, K)).ravel()
    end = integrate.solve_ivp(slope, (0, period), start, "DOP853", [period], rtol=1e-11, atol=1e-12)
    exponents = np.log(linalg.eigvals(end.y.reshape(2 * n, 2 * n))) / period
    return exponents[np.argsort(-exponents.real)]


def searched(M, D, K, swing, omega, count, engine=None, complete=True):
    """The rightmost modes, checked."""
    mass, damping, mean, half = (sparse.csr_matrix(X) for X in (M, D, K, swing / 2))
    stiffness = {-1: half, 0: mean, 1: half}
    system = lf.LTPSystem.second_order(mass, damping, stiffness, omega=omega, engine=engine)
    modes = lf.rightmost_modes(system, count)
    expected = true_exponents(M, D, K, swing, omega)[: len(modes)]
    assert_exponents(modes.exponents, expected, omega=omega, absolute=True, ordered=False)
    assert modes.complete == complete
    return modes


@pytest.mark.parametrize(
    "mass",
    [
        "unit",
        pytest.param("lumped", marks=pytest.mark.mpi),
        pytest.param("consistent", marks=[pytest.mark.mpi, pytest.mark.slow]),
    ],
)
def test_a_string_with_pulsing_tension(engine, mass):
    n = 13
    K, D, swing = string(n)
    M = {
        "unit": np.eye(n),
        "lumped": np.diag(np.linspace(1, 3, n)),
        "consistent": (4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) / 6,
    }[mass]
    assert LEAPFROG in searched(M, D, K, swing, 4.1, 2, engine).evidence


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_a_rank_without_rows_and_complex_damping():
    K, D, swing = string(2)
    assert LEAPFROG in searched(np.eye(2), (1 + 0.3j) * D, K, swing, 4.1, 1).evidence


def fluttering(frequency, force=6.0):
    """A string, and two like oscillators that a pulsing follower force couples."""
    K, D, swing = string(8)
    follower = force * frequency * np.array([[0, 1], [-1, 0]])
    detuned = np.diag([frequency**2, (frequency + 1.6) ** 2])
    parts = [(D, 0.2 * np.eye(2)), (K, detuned), (swing, follower)]
    return [linalg.block_diag(*pair) for pair in parts]


@pytest.mark.parametrize("frequency", [60.0, 300.0])
def test_a_fast_mode_that_the_modulation_alone_makes_unstable(frequency):
    D, K, swing = fluttering(frequency)
    assert true_exponents(np.eye(10), D, K, 0 * swing, 3.1)[0].real < 0
    modes = searched(np.eye(10), D, K, swing, 3.1, 2)
    assert modes.verdict == "unstable"
    assert abs(modes.exponents.imag).min() > 0.9 * frequency


def first_order(D, K, swing, omega, engine=None):
    zero, one = np.zeros_like(K), np.eye(len(K))
    half = np.block([[zero, zero], [-swing / 2, zero]])
    A = {-1: half, 0: np.block([[zero, one], [-K, -D]]), 1: half}
    return lf.LTPSystem(A, omega=omega, engine=engine)


@pytest.mark.mpi
@pytest.mark.parametrize(("force", "verdict"), [(6.0, "unstable"), (1.75, "stable")])
def test_implicit_steps_leave_such_a_mode_to_the_frozen_systems(engine, force, verdict):
    """With the weaker force it flutters too briefly to grow over the period."""
    D, K, swing = fluttering(200.0, force)
    D[-2:, -2:] *= 3
    modes = lf.rightmost_modes(first_order(D, K, swing, 3.1, engine), 2)
    expected = true_exponents(np.eye(10), D, K, swing, 3.1)[:2]
    assert_exponents(modes.exponents, expected, omega=3.1, absolute=True, ordered=False)
    assert (modes.verdict, modes.complete) == (verdict, True)
    assert LEAPFROG not in modes.evidence


@pytest.mark.mpi
def test_two_fast_modes_that_resonate_at_the_difference_of_their_frequencies(engine):
    D, K, swing = fluttering(200.0, 0.9)
    for frozen in (K - swing, K + swing):
        assert true_exponents(np.eye(10), D, frozen, 0 * swing, 30.0)[0].real < 0
    modes = lf.rightmost_modes(first_order(D, K, swing, 1.6, engine), 2)
    expected = true_exponents(np.eye(10), D, K, swing, 1.6)[:2]
    assert_exponents(modes.exponents, expected, omega=1.6, absolute=True, ordered=False)
    assert (modes.verdict, modes.complete) == ("unstable", True)


@pytest.mark.parametrize(("coupling", "verdict"), [(28.0, "unstable"), (20.0, "stable")])
@pytest.mark.parametrize("crowded", [False, True])
def test_such_a_resonance_beats_more_damping_if_the_modulation_is_fast(
    monkeypatch, coupling, verdict, crowded
):
    """The damping ratio is 1.2%. Where the wide search fails, a narrower one must do."""
    if crowded:
        search = fast_suspects.FastSuspects._mean_modes
        monkeypatch.setattr(
            fast_suspects.FastSuspects,
            "_mean_modes",
            lambda self, ratio, decay, effort: (
                search(self, ratio, decay, effort) if decay else ([], False)
            ),
        )
    K, D, swing = string(8)
    follower = 2060 * coupling * np.array([[0, 1], [-1, 0]])
    parts = [(D, 24 * np.eye(2)), (K, np.diag([1000.0, 1060.0]) ** 2), (swing, follower)]
    D, K, swing = (linalg.block_diag(*pair) for pair in parts)
    for frozen in (K - swing, K + swing):
        assert true_exponents(np.eye(10), D, frozen, 0 * swing, 60.0)[0].real < 0
    modes = lf.rightmost_modes(first_order(D, K, swing, 60.0), 2)
    expected = true_exponents(np.eye(10), D, K, swing, 60.0)[:2]
    assert_exponents(modes.exponents, expected, omega=60.0, absolute=True, ordered=False)
    assert (modes.verdict, modes.complete) == (verdict, True)


@pytest.mark.parametrize("skew", [0.0, 0.5])
def test_many_fast_modes_are_a_doubt_unless_the_modulation_is_conservative(monkeypatch, skew):
    monkeypatch.setattr(leapfrog, "MOST_STEPS", (0, 0))
    K, _, swing = string(30)
    D, swing = (
        0.02 * np.eye(30) + 1e-4 * K,
        0.1 * swing + skew * (np.eye(30, k=1) - np.eye(30, k=-1)),
    )
    if skew:
        with pytest.warns(lf.AccuracyWarning, match="too many are lightly damped"):
            searched(np.eye(30), D, K, swing, 4.1, 2, complete=False)
    else:
        searched(np.eye(30), D, K, swing, 4.1, 2)


@pytest.mark.parametrize("pulsed", ["tension", "follower", "damping"])
def test_a_load_counts_in_whatever_part_of_the_period_it_acts(pulsed):
    K, D, swing = string(4)

    def late(t):
        return float(0.6 < t % 1 < 0.8)

    damping = [D, (D, late)] if pulsed == "damping" else D
    stiffness = [K, (np.triu(swing) if pulsed == "follower" else swing, late)]
    system = lf.LTPSystem.second_order(None, damping, stiffness, period=1.0)
    assert fast_suspects._is_conservative(system._core) == (pulsed == "tension")


def test_an_unstable_frozen_mode_that_cannot_be_followed_is_a_doubt():
    K, D, swing = string(8)
    parts = [(D, 0.2 * np.eye(2)), (K, np.diag([200.0, 201.6]) ** 2)]
    D, K = (linalg.block_diag(*pair) for pair in parts)
    # Its frequency swings so widely that it needs far more harmonics than the slow modes.
    swing = linalg.block_diag(0.1 * swing, [[2e4, 1200], [-1200, 2e4]])
    assert true_exponents(np.eye(10), D, K, swing, 3.1)[0].real > 0
    with pytest.warns(lf.AccuracyWarning, match="may make one near"):
        modes = lf.rightmost_modes(first_order(D, K, swing, 3.1), 2, harmonics=6)
    assert not modes.complete


def test_a_narrow_resonance_of_a_high_mode():
    K, D, swing = string(12)
    omega = 2 * np.sqrt(linalg.eigvalsh(K)[6])
    modes = searched(np.eye(12), D, K, 0.5 * swing, omega, 1)
    assert modes.verdict == "unstable"


def test_a_repeated_mode_is_found_whole():
    K, D, swing = (linalg.block_diag(X, X) for X in string(7))
    modes = searched(np.eye(14), D, K, swing, 4.1, 3)
    assert len(modes) == 4


@pytest.mark.parametrize("trouble", ["gyroscopic", "stiff"])
def test_what_does_not_suit_leapfrog_steps_gets_implicit_ones(trouble):
    K, D, swing = string(8)
    M = np.eye(8) + 0.1 * (np.eye(8, k=1) + np.eye(8, k=-1))
    if trouble == "gyroscopic":
        D[-2:, -2:] += 100 * np.array([[0, 1], [-1, 0]])
    else:
        K[-1, -1], D[-1, -1] = 3e6, 30.0
    assert LEAPFROG not in searched(M, D, K, swing, 6.1, 2).evidence


def test_the_units_change_nothing():
    K, D, swing = string(9)
    expected = true_exponents(np.eye(9), D, K, swing, 4.1)[:2]
    for rate, mass in [(1e-8, 1.0), (1e8, 1e-8)]:
        half = mass * rate**2 * swing / 2
        stiffness = {-1: half, 0: mass * rate**2 * K, 1: half}
        system = lf.LTPSystem.second_order(
            mass * np.eye(9), mass * rate * D, stiffness, omega=4.1 * rate
        )
        modes = lf.rightmost_modes(system, 2)
        assert_exponents(modes.exponents / rate, expected, omega=4.1, absolute=True)
        assert LEAPFROG in modes.evidence


@pytest.mark.mpi
@pytest.mark.slow
def test_guesses_are_refined_together_in_a_shared_basis(monkeypatch):
    monkeypatch.setattr(head_start, "LEAST_STATES", 0)
    K, D, swing = string(40)
    modes = searched(np.eye(40), D, K, swing, 4.1, 4)
    assert modes.iterations == 0  # none was corrected on its own
