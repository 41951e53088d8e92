"""H2 and H∞ norms, and the peak search beneath them."""

import numpy as np
import pytest
from response_truth import hill_htf
from scipy import linalg, optimize

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.analysis.peaks import highest_peak

ONE = np.ones((1, 1))


def constant_model(R, B, C, **fields):
    return lf.ReducedModel(R=R, B=np.atleast_3d(B), C=np.atleast_3d(C), **fields)


def top(gain, low, high):
    options = {"xatol": 1e-6}
    found = optimize.minimize_scalar(
        lambda x: -gain(low + x * (high - low)), bounds=(0, 1), method="bounded", options=options
    )
    return -found.fun


def lyapunov_h2(plain):
    gramian = linalg.solve_continuous_lyapunov(plain.A[0].toarray(), -plain.B @ plain.B.T)
    return np.sqrt(np.trace(plain.C @ gramian @ plain.C.T))


def hamiltonian_crossings(plain, level):
    """How many eigenvalues show that the gain of a constant system reaches `level`."""
    A, B, C = plain.A[0].toarray(), plain.B, plain.C
    values = linalg.eigvals(np.block([[A, B @ B.T / level], [-C.T @ C / level, -A.T]]))
    return np.sum(np.abs(values.real) < 1e-8 * np.abs(values))


def test_zhou_and_hagiwara(engine):
    listed, system = ref.ZHOU_HAGIWARA_NORMS, ref.zhou_hagiwara(engine=engine)
    assert lf.h2_norm(system) == pytest.approx(listed["h2"], abs=1e-6)
    assert lf.hinf_norm(system) == pytest.approx(listed["hinf"], abs=1e-5)
    with_feedthrough = ref.zhou_hagiwara(1.0, engine=engine)
    assert lf.hinf_norm(with_feedthrough) == pytest.approx(listed["hinf_with_unit_D"], abs=5e-4)
    assert lf.h2_norm(with_feedthrough) == np.inf


@pytest.mark.parametrize("real", [True, False])
def test_a_periodic_system_against_the_hill_matrix(real):
    plain = ref.manufactured(2, 4, "diffusive", inputs=2, outputs=2, real=real).plain

    def gain(nu):
        return np.linalg.norm(hill_htf(plain, 1j * nu, 16, N=20), 2)

    grid = np.linspace(-0.5, 0.5, 21) * plain.omega
    best = grid[np.argmax([gain(nu) for nu in grid])]
    step = grid[1] - grid[0]
    assert lf.hinf_norm(plain.system()) == pytest.approx(top(gain, best - step, best + step), 1e-6)

    # The periodic Lyapunov equation, harmonic by harmonic.
    identity = np.eye(plain.n)
    lifted = {
        k: np.kron(M.toarray(), identity) + np.kron(identity, plain.A[-k].toarray().conj())
        for k, M in plain.A.items()
    }
    source, sink = (plain.B @ plain.B.T).reshape(-1, 1), (plain.C.T @ plain.C).reshape(1, -1)
    energy = hill_htf(ref.Plain(lifted, source, sink, plain.omega), 0.0, 0).item().real
    assert lf.h2_norm(plain.system()) == pytest.approx(np.sqrt(energy), rel=1e-6)


@pytest.mark.parametrize("name", ["building", "cdplayer", "heat"])
def test_public_models(data, name):
    plain = ref.public_matrices(data, name)
    system = plain.system()
    assert lf.h2_norm(system) == pytest.approx(lyapunov_h2(plain), rel=1e-6)
    peak = lf.hinf_norm(system)
    assert hamiltonian_crossings(plain, peak * (1 - 1e-5)) > 0
    assert hamiltonian_crossings(plain, peak * (1 + 1e-5)) == 0


@pytest.mark.mpi
def test_a_faint_narrow_resonance_is_not_stepped_over(engine):
    # The resonance is 1e-4 wide at 737, with a residue of 3e-4 and so a peak near 3.
    A = linalg.block_diag(-ONE, [[-1e-4, 737], [-737, -1e-4]], -2e3 * ONE)
    B, C = np.array([1, 6e-4, 0, 1]), np.array([1, 1, 0, 1.0])
    expected = top(
        lambda nu: abs(C @ np.linalg.solve(1j * nu * np.eye(4) - A, B)), 736.999, 737.001
    )
    assert expected > 2.9
    assert lf.hinf_norm(lf.LTPSystem(A, B, C, engine=engine)) == pytest.approx(expected, rel=1e-6)


def test_a_resonance_thousands_of_harmonics_away():
    # y = exp(iωt) z has the norms of z alone.
    model = constant_model([[-0.5 + 400j]], ONE, np.array([[[0, 0, 1.0]]]), omega=0.1)
    assert lf.hinf_norm(model) == pytest.approx(2, rel=1e-6)
    assert lf.h2_norm(model) == pytest.approx(1, rel=1e-6)


def test_a_slow_modulation_needs_a_wide_window():
    C = np.array([[[0.25, 1, 0.25]]])
    toeplitz = np.eye(603, 601, -1) + 0.25 * (np.eye(603, 601) + np.eye(603, 601, -2))
    expected = np.linalg.norm(toeplitz / (1 + 0.005j * np.arange(-300, 301)), 2)
    found = lf.hinf_norm(constant_model(-ONE, ONE, C, omega=0.005, real=True))
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_norm_that_is_reached_only_at_infinite_frequency():
    # y = (2 + cos t) s / (s + 1) u
    shape = np.array([[[0.5, 2, 0.5]]])
    model = constant_model(-ONE, ONE, -shape, D=shape, omega=1.0, real=True)
    assert lf.hinf_norm(model) == pytest.approx(3, rel=1e-6)


@pytest.mark.mpi
def test_a_small_difference_keeps_its_relative_accuracy(engine):
    B = np.array([1, 1e-5])
    system = lf.LTPSystem(np.diag([-1.0, -4]), B, np.ones(2), D=ONE, engine=engine)
    model = constant_model(-ONE, ONE, ONE, D=np.ones((1, 1, 1)), real=True)
    assert lf.hinf_norm(system - model) == pytest.approx(1e-5 / 4, rel=1e-5)
    assert lf.h2_norm(model - system) == pytest.approx(1e-5 / np.sqrt(8), rel=1e-5)


def test_the_difference_of_two_models():
    first, second = (constant_model(-ONE, ONE, c * ONE, real=True) for c in (1, 1 + 1e-8))
    assert lf.h2_norm(first - second) == pytest.approx(1e-8 / np.sqrt(2), rel=1e-5)
    assert lf.hinf_norm(first - second) == pytest.approx(1e-8, rel=1e-5)
    assert lf.hinf_norm(first - first) == lf.h2_norm(first - first) == 0


@pytest.mark.parametrize("norm", [lf.h2_norm, lf.hinf_norm])
def test_what_is_unstable_or_unbounded_has_no_finite_norm(norm):
    assert norm(ref.markus_yamabe()) == np.inf
    assert norm(constant_model(ONE, ONE, ONE)) == np.inf
    assert norm(constant_model(0 * ONE, ONE, ONE)) == np.inf
    assert norm(lf.LTPSystem(np.eye(2), [0.0, 1], [1.0, 0], np.eye(2, k=1))) == np.inf


def test_an_unstable_mode_cancels_only_if_it_is_kept_exactly():
    system = lf.LTPSystem(np.diag([0.5, -4]), np.ones(2), np.ones(2))
    assert lf.hinf_norm(system - constant_model(ONE / 2, ONE, ONE)) == pytest.approx(0.25, 1e-6)
    for R, C in ((0.5, 1.01), (0.51, 1), (-4, 1)):
        assert lf.hinf_norm(system - constant_model(R * ONE, ONE, C * ONE)) == np.inf


def test_bad_arguments():
    model = constant_model(-ONE, ONE, ONE, omega=1.0)
    with pytest.raises(lf.InputError, match="ndarray"):
        lf.h2_norm(ONE)
    with pytest.raises(lf.InputError, match="tol"):
        lf.hinf_norm(model, tol=-1)
    with pytest.raises(lf.InputError, match="int"):
        model - 1
    with pytest.raises(lf.InputError, match="omega"):
        ref.zhou_hagiwara() - model
    with pytest.raises(lf.InputError, match=r"\(1, 1\) and \(1, 2\)"):
        model - constant_model(-ONE, np.ones((1, 2)), ONE)
    integrator = constant_model(0 * ONE, ONE, ONE)
    with pytest.raises(lf.InputError, match="neutral"):
        lf.hinf_norm(integrator - integrator)


def test_the_peak_search_uses_its_hints():
    poles = np.array([-1, -1e-7 + 31.7j])

    def gain(nu):
        return abs(np.sum([1, 5e-7] / (1j * nu - poles)))

    peak = highest_peak(gain, poles, tol=1e-6)
    assert peak.frequency == pytest.approx(31.7, abs=1e-7)
    assert peak.value == pytest.approx(top(gain, 31.7 - 1e-6, 31.7 + 1e-6), rel=1e-6)
