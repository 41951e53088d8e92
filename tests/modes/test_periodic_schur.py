"""The dense solver where a plain product, a norm or a choice of units would mislead it."""

import numpy as np
import pytest
from scipy import linalg, special

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.dense.periodic_schur import PeriodicSchur
from ltpfloq.dense.spectrum import CoarseSpectrum
from ltpfloq.modes.verification import verified


@pytest.mark.parametrize("count", [3, 40])
def test_multipliers_that_span_a_thousand_decades(count):
    generator, n, steps = np.random.default_rng(0), 40, 200
    rates = -12 * np.linspace(0, 1, n) ** 1.5
    bases = [np.eye(n) + 0.05 * generator.normal(size=(n, n)) for _ in range(steps)]
    factors = [bases[(j + 1) % steps] * np.exp(rates) @ linalg.inv(bases[j]) for j in range(steps)]
    schur = PeriodicSchur(factors, count)
    found = [cluster.mean for cluster in schur.clusters]
    np.testing.assert_allclose(found, steps * rates[:count], atol=1e-8)
    solutions = schur.solutions(schur.clusters)
    for vectors, exact in ((solutions.right, bases[77]), (solutions.left, linalg.inv(bases[77]).T)):
        x, y = (z / linalg.norm(z, axis=0) for z in (vectors[77], exact[:, :count]))
        assert abs(x - y * np.sum(x * y, axis=0)).max() < 1e-9


def test_a_mode_that_grows_by_ten_decades_within_the_period():
    """In a turning frame it is triangular, so its exponents are the means of the diagonal."""
    rates = np.array([-0.01, -0.3, -2.0])
    spin = np.array([[0, 1.0, 0], [-1, 0, 0], [0, 0, 0]])

    def A(t):
        U = np.diag(rates + np.array([12, 2, 0]) * np.cos(t)) + np.triu(np.ones((3, 3)), 1)
        frame = linalg.expm(spin * t)
        return frame @ U @ frame.T + spin

    modes = lf.all_modes(lf.LTPSystem(A, omega=1.0))
    errors = ref.exponent_errors(rates, modes.exponents, 1.0, absolute=True)
    assert (errors <= modes.errors).all()
    assert modes.verdict == "stable"
    sizes = [linalg.norm(modes.P(t)[:, 0]) for t in (np.pi / 2, -np.pi / 2)]
    assert sizes[0] / sizes[1] == pytest.approx(np.exp(24), rel=1e-6)


def test_stiff_modes_behind_wide_gaps_are_all_found():
    S = linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    rates = -np.array([1.0, 3, 2e3, 1e5])
    A = S @ (np.diag(rates) + np.eye(4, k=1)) @ S.T
    modes = lf.all_modes(lf.LTPSystem([A, (A / 2, np.cos)], omega=1.0))
    np.testing.assert_allclose(modes.exponents, rates, rtol=1e-9)


def test_a_fast_mode_whose_direction_turns_far():
    made = ref.manufactured(27, 2, "stiff", modulation=1.5, real=False)
    modes = lf.all_modes(made.system(), method="monodromy")
    ref.assert_exponents(modes.exponents, made.exponents, 1e-10, omega=modes.omega)


def beam(elements, stiffness=3e3, mass=2.0):
    h = 1 / elements
    s = np.diag([1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for j in range(0, 2 * elements, 2):
        K[j : j + 4, j : j + 4] += stiffness / h**3 * s @ k @ s
        M[j : j + 4, j : j + 4] += mass * h / 420 * s @ m @ s
    return K, M


def roots(K, M, first, count):
    """The exponents of the lowest modes under the damping 2 M + 1e-5 K."""
    squares = 1 / linalg.eigh(M, K + 1e3 * M, eigvals_only=True)[::-1][first : first + count] - 1e3
    decays = 1 + 0.5e-5 * squares
    return -decays + 1j * np.sqrt(squares - decays**2)


@pytest.mark.mpi
def test_rigid_motions_do_not_swallow_the_bending_modes():
    K, M = beam(16)
    tip = np.eye(len(K))[-2]
    modes = lf.dominant_modes(lf.LTPSystem.second_order(M, 2 * M + 1e-5 * K, K, tip, tip), 6)
    ref.assert_exponents(modes.exponents, [0, 0, -2, -2, *roots(K, M, 2, 1)], ordered=False)
    assert modes.errors.max() < 1e-3


@pytest.mark.parametrize("penalty", [1e20, 1e36])
@pytest.mark.parametrize("waveform", ["constant", "smooth", "square"])
def test_a_penalty_does_not_merge_the_spectrum(penalty, waveform):
    def exponents(K, M, swing):
        terms = {
            "constant": [],
            "smooth": [(swing, lambda t: np.cos(200 * t))],
            "square": [lf.piecewise([swing, -swing], [0, np.pi / 200])],
        }[waveform]
        system = lf.LTPSystem.second_order(M, 2 * M + 1e-5 * K, [K, *terms], omega=200.0)
        found = floquet_blocks(system._core, count=4, order="real")
        assert found.complete
        # Through E⁻¹, rounding of the penalty reaches the left functions of a periodic system.
        assert max(block.residual for block in found.blocks) < (1e-4 if terms else 1e-8)
        return np.concatenate([block.exponents for block in found.blocks])

    K, M = beam(6)
    swing = 2e3 * M
    expected = exponents(K[2:, 2:], M[2:, 2:], swing[2:, 2:])
    expected = roots(K[2:, 2:], M[2:, 2:], 0, 2) if waveform == "constant" else expected
    K[0, 0] = K[1, 1] = penalty
    ref.assert_exponents(exponents(K, M, swing), expected, 1e-8, ordered=False)


@pytest.mark.parametrize("waveform", [pytest.param("smooth", marks=pytest.mark.slow), "square"])
def test_the_slow_modes_of_an_undamped_fine_beam_keep_their_digits(waveform):
    K, M = (X[2:, 2:] for X in beam(25))
    frequencies = np.sqrt(1 / linalg.eigh(M, K, eigvals_only=True)[::-1])
    assert frequencies[-1] > 1e4 * frequencies[0]
    # A multiple of E moves every exponent by its mean.
    A = np.block([[0 * K, np.eye(len(K))], [-K, 0 * K]])
    E = linalg.block_diag(np.eye(len(K)), M)
    wave = lf.piecewise([20 * E, -20 * E], [0, np.pi / 100])
    wave = wave if waveform == "square" else (20 * E, lambda t: np.cos(100 * t))
    system = lf.LTPSystem([A - 3 * E, wave], E=E, omega=100.0)
    found = floquet_blocks(system._core, count=4, order="real", max_frequency=1.5 * frequencies[1])
    assert found.complete
    assert not found.unresolved
    exponents = [block.exponent for block in found.blocks]
    assert len(exponents) == 4
    ref.assert_exponents(exponents, -3 + 1j * frequencies[:2], 1e-9, ordered=False)


def test_a_band_leaves_out_a_faster_instability():
    R = linalg.block_diag([[0.5, 40.3], [-40.3, 0.5]], [[-1, 2.2], [-2.2, -1]], -2.0, -7.0)
    S = linalg.qr(np.random.default_rng(2).normal(size=(6, 6)))[0]
    core = lf.LTPSystem([S @ R @ S.T, (np.eye(6), np.cos)], omega=1.0)._core
    for band, expected in (
        (np.inf, [0.5 + 40.3j, -1 + 2.2j]),
        (10, [-1 + 2.2j, -2]),
        (2, [-2, -7]),
    ):
        found = floquet_blocks(core, method="monodromy", count=3, order="real", max_frequency=band)
        exponents = np.array([block.exponent for block in found.blocks])
        ref.assert_exponents(exponents, expected, 1e-10, ordered=False)
        assert found.complete
        assert abs(exponents.imag).max() <= band


@pytest.mark.parametrize("method", ["hill", "monodromy"])
def test_frequencies_do_not_depend_on_units(method):
    """A mass on a turning arm and a hub: the mode has one harmonic in each, ω apart."""

    def exponents(unit):
        S = np.diag([1, 1, unit, unit])
        A0 = linalg.block_diag([[-0.1, 3.0], [-3, -0.1]], [[-0.4, 11.0], [-11, -0.4]])
        turn = np.array([[1, 1j], [-1j, 1]]) / 2
        A1 = np.block([[np.zeros((2, 2)), turn.T], [turn, np.zeros((2, 2))]])
        A = {k: S @ M @ linalg.inv(S) for k, M in ((-1, A1.conj()), (0, A0), (1, A1))}
        return np.sort_complex(lf.all_modes(lf.LTPSystem(A, omega=5.0), method=method).exponents)

    plain = exponents(1.0)
    np.testing.assert_allclose(np.sort(abs(plain.imag)), [3, 3, 11, 11], atol=0.5)
    for unit in (1e-3, 30, 1e3):
        np.testing.assert_allclose(exponents(unit), plain, rtol=1e-8)


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-7])
def test_a_frequency_at_the_edge_of_a_tongue_stays_near_its_resonance(distance):
    K = [[[special.mathieu_a(1, 0.3) + distance]], ([[-0.6]], lambda t: np.cos(2 * t))]
    modes = lf.all_modes(lf.LTPSystem.second_order(None, None, K, omega=2.0))
    np.testing.assert_allclose(abs(modes.exponents.imag), 1, atol=0.1)


@pytest.mark.parametrize("real", [True, False])
def test_a_coarse_spectrum_holds_every_mode_down_to_its_horizon(real):
    made = ref.manufactured(4, 100, "mixed", modulation=0.3, real=real)
    system = made.system()._core
    assert -made.exponents.real.min() * system.period > 50
    spectrum = CoarseSpectrum(system, 64, horizon=-made.exponents.real.min())
    assert sum(cluster.size for cluster in spectrum.clusters) == 100
    found = np.append(spectrum.exponents, spectrum.exponents.conj() if real else [])
    ref.assert_exponents(found, made.exponents, 0.02, omega=system.omega, ordered=False)
    assert spectrum.clusters[0].strength == pytest.approx(made.dominance[0], rel=0.02)
    for cluster in spectrum.clusters[::10]:
        block = spectrum.block(cluster)
        assert verified(system, block.right, block.left).residual < 0.05


@pytest.mark.parametrize("horizon", [0.0, 100.0])
def test_a_coarse_jordan_block_has_independent_functions(horizon):
    K = np.array([[1.0, -1], [-1, 1]])
    system = lf.LTPSystem.second_order(None, 0.1 * K, [K, (0.2 * K, np.cos)], omega=1.0)._core
    spectrum = CoarseSpectrum(system, 32, horizon=horizon)
    block = spectrum.block(spectrum.clusters[0])
    assert block.size == 2
    assert verified(system, block.right, block.left).residual < 1e-6
