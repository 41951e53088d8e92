"""Every form of a coefficient gives the harmonics that a closed form predicts."""

import numpy as np
import pytest
import scipy.sparse as sp

import ltpfloq as lf
from ltpfloq.system import harmonics
from ltpfloq.system.scaling import equilibrate

pytestmark = pytest.mark.mpi

OMEGA = 1.7
PERIOD = 2 * np.pi / OMEGA
A0, A1, A2 = np.random.default_rng(1).standard_normal((3, 5, 5))


def real_matrix(t):
    return A0 + np.cos(OMEGA * t) * A1 + np.sin(2 * OMEGA * t) * A2


def complex_matrix(t):
    return A0 + np.exp(1j * OMEGA * t) * (A1 + 2j * A2)


EVEN = np.arange(12) * PERIOD / 12
UNEVEN = np.random.default_rng(2).permutation(EVEN + 0.1 * np.sin(7 * EVEN**2) - 3.0)
CLOSED = np.linspace(0, PERIOD, 13)
REAL_FORMS = {
    "harmonics": {0: A0, 1: A1 / 2, -1: A1 / 2, 2: A2 / 2j, -2: -A2 / 2j},
    "terms": [
        sp.csc_matrix(A0),
        (A1, lambda t: np.cos(OMEGA * t)),
        (sp.coo_matrix(A2), lambda t: np.sin(2 * OMEGA * t)),
    ],
    "function": real_matrix,
    "sparse function": lambda t: sp.csr_matrix(real_matrix(t)),
    "samples": lambda: lf.samples([real_matrix(t) for t in EVEN]),
    "late samples": lambda: lf.samples([real_matrix(t) for t in EVEN + 0.3], EVEN + 0.3),
    "uneven samples": lambda: lf.samples([real_matrix(t) for t in UNEVEN], UNEVEN),
    "closed samples": lambda: lf.samples([real_matrix(t) for t in CLOSED]),
    "closed, timed samples": lambda: lf.samples([real_matrix(t) for t in CLOSED], CLOSED),
}


def own(system, matrix):
    return matrix[system.rows.start : system.rows.stop]


@pytest.mark.parametrize("name", REAL_FORMS)
def test_real_forms_give_the_matrix_in_real_terms(name):
    form = REAL_FORMS[name]() if "samples" in name else REAL_FORMS[name]
    system = lf.LTPSystem(form, omega=OMEGA)
    A = system._core.A
    assert A.real
    assert A.bandwidth == 2
    assert len(A.terms) == 3
    assert A.waveforms.error.max() < 1e-11
    np.testing.assert_allclose(A.at(0.77).toarray(), own(system, real_matrix(0.77)), atol=1e-11)
    np.testing.assert_allclose(A.harmonic(2).toarray(), own(system, A2 / 2j), atol=1e-11)


@pytest.mark.parametrize("form", [complex_matrix, {0: A0, 1: A1 + 2j * A2}])
def test_complex_coefficients_and_ports(form):
    system = lf.LTPSystem(form, form, form, D=form, omega=OMEGA)
    core, expected = system._core, complex_matrix(0.4)
    assert not core.real
    np.testing.assert_allclose(core.A.at(0.4).toarray(), own(system, expected), atol=1e-12)
    np.testing.assert_allclose(core.B.at(0.4), own(system, expected), atol=1e-12)
    np.testing.assert_allclose(core.C.at(0.4), own(system, expected.conj().T), atol=1e-12)
    np.testing.assert_allclose(harmonics.evaluate(core.D, OMEGA, 0.4), expected, atol=1e-12)


def test_operator_and_its_adjoint_match_their_definitions():
    system = lf.LTPSystem(real_matrix, E=complex_matrix, omega=OMEGA)
    core, t = system._core, 0.9
    x = np.random.default_rng(3).standard_normal((2, 5, 7, 2)) @ [1, 1j]
    local = x[:, system.rows.start : system.rows.stop]
    value = harmonics.evaluate(x, OMEGA, t).T
    slope = harmonics.evaluate(x * 1j * OMEGA * np.arange(-3, 4), OMEGA, t).T
    E, E_slope = complex_matrix(t), 1j * OMEGA * (complex_matrix(t) - A0)
    forward = real_matrix(t) @ value - E @ slope
    backward = (real_matrix(t) + E_slope).conj().T @ value + E.conj().T @ slope
    for adjoint, expected in ((False, forward), (True, backward)):
        found = harmonics.evaluate(core.operator(local, 5, adjoint), OMEGA, t).T
        np.testing.assert_allclose(found, own(system, expected), atol=1e-10)


def test_pointwise_products_match_values_in_time():
    system = lf.LTPSystem(A0)
    rng, rows = np.random.default_rng(4), slice(system.rows.start, system.rows.stop)
    x, y, c = (rng.standard_normal((*s, 2)) @ [1, 1j] for s in [(2, 5, 7), (3, 5, 3), (2, 3, 5)])
    X, Y, weights = (harmonics.evaluate(v, 1.0, 0.3) for v in (x, y, c))
    inner = harmonics.pointwise_inner(system._core.team, x[:, rows], y[:, rows])
    np.testing.assert_allclose(harmonics.evaluate(inner, 1.0, 0.3), X.conj() @ Y.T, atol=1e-12)
    inner = harmonics.pointwise_inner(system._core.team, x[:, rows], y[:, rows, :1])
    np.testing.assert_allclose(harmonics.evaluate(inner, 1.0, 0.3), X.conj() @ y[..., 0].T)
    product = harmonics.pointwise_product(x[:, rows], c)
    expected = (weights.T @ X)[:, rows]
    np.testing.assert_allclose(harmonics.evaluate(product, 1.0, 0.3), expected, atol=1e-12)
    cut = harmonics.pointwise_product(x[:, rows], c, 1)
    np.testing.assert_allclose(cut, harmonics.resized(product, 1), atol=1e-12)


def test_a_square_wave_has_its_exact_harmonics():
    def wave(t):
        return 1.0 if t % np.pi < np.pi / 3 else -1.0

    waveforms = lf.LTPSystem([A0, (A1, wave)], period=np.pi)._core.A.waveforms
    k = np.arange(1, 3001)
    expected = (1 - np.exp(-2j * np.pi * k / 3)) / (1j * np.pi * k)
    assert waveforms.rough
    np.testing.assert_allclose(waveforms.fourier(3000)[1, 3001:], expected, atol=1e-11)
    np.testing.assert_allclose(np.sort(np.sin(waveforms.jumps)), [0, 0.75**0.5], atol=1e-11)


def test_a_kink_reports_an_error_that_covers_the_truth():
    waveforms = lf.LTPSystem([A0, (A1, lambda t: abs(np.sin(t)))], period=np.pi)._core.A.waveforms
    assert abs(waveforms.fourier(1)[1, 2] + 2 / (3 * np.pi)) <= waveforms.error[1] < 1e-6


def test_a_harmonic_that_aliases_on_the_first_grid_is_found():
    system = lf.LTPSystem(lambda t: A0 + np.cos(64 * t) * A1, omega=1.0)
    np.testing.assert_allclose(system._core.A.harmonic(64).toarray(), own(system, A1 / 2))


def test_symmetric_samples_keep_a_last_one_that_equals_the_first():
    phases = (np.arange(8) + 0.5) * np.pi / 4
    system = lf.LTPSystem(lf.samples([A0 + np.cos(p) * A1 for p in phases]), omega=1.0)
    expected = own(system, A0 + np.cos(0.3 + np.pi / 8) * A1)
    np.testing.assert_allclose(system._core.A.at(0.3).toarray(), expected, atol=1e-12)


def test_a_weak_equation_keeps_its_modulation_beside_a_strong_one():
    system = lf.LTPSystem(lambda t: np.diag([1e20 * (2 + np.cos(t)), np.sin(t)]), omega=1.0)
    expected = own(system, np.diag([1e20 * (2 + np.cos(1)), np.sin(1)]))
    np.testing.assert_allclose(system._core.A.at(1.0).toarray(), expected, rtol=1e-12)


def test_second_order_form_has_the_quadratic_pencils_action():
    system = lf.LTPSystem.second_order(A0, A1, A2, np.ones(5), np.arange(5))
    core, q = system._core, np.arange(1.0, 6.0)
    rows = slice(system.rows.start // 2, system.rows.stop // 2)
    state = np.concatenate([q[rows], 3 * q[rows]])
    found = 3 * core.E.apply_at(0, state) - core.A.apply_at(0, state)
    expected = np.concatenate([0 * q[rows], ((9 * A0 + 3 * A1 + A2) @ q)[rows]])
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("mass", [np.eye(5), np.diag([1.0, 1, 1, 0, 0])])
def test_equilibration_undoes_bad_units_exactly(mass):
    units = np.array([1e-8, 1e8, 1, 1e5, 1e-3])[:, None]
    system = lf.LTPSystem(units * A0 * units.T[:, ::-1], E=units * mass * units.T[:, ::-1])
    scaled, rows, columns = equilibrate(system._core)
    team = scaled.team
    columns = np.concatenate(team.allgather(columns))
    expected = rows[:, None] * system._core.A.harmonic(0).toarray() * columns
    assert np.array_equal(scaled.A.harmonic(0).toarray(), expected)
    pencil = abs(scaled.A.harmonic(0)) + scaled.rate * abs(scaled.E.harmonic(0))
    pencil = np.vstack(team.allgather(pencil.toarray()))
    for sums in (pencil.sum(axis=0), pencil.sum(axis=1)):
        assert sums.max() / sums.min() < 1e3


def test_a_well_scaled_system_is_left_alone():
    core = lf.LTPSystem(A0)._core
    assert equilibrate(core)[0] is core


def test_a_short_pulse_in_a_matrix_function_is_not_taken_for_a_constant():
    system = lf.LTPSystem(lambda t: A0 + (1 < t % (2 * np.pi) < 1.05) * A1, omega=1.0)
    expected = own(system, A0 + 0.05 / (2 * np.pi) * A1)
    np.testing.assert_allclose(system._core.A.harmonic(0).toarray(), expected, atol=1e-10)


def test_a_ripple_beyond_the_highest_harmonic_counts_as_error():
    def rippled(t):
        return np.cos(t) + 1e-3 * np.cos(1500 * t)

    times = np.arange(4096) * 2 * np.pi / 4096
    for form in ((1.0, rippled), lf.samples(rippled(times), times)):
        A = lf.LTPSystem(form, omega=1.0)._core.A
        ratio = A.waveforms.error[1] / abs(A.waveforms.fourier(1)[1, 2])
        assert ratio == pytest.approx(1e-3)
