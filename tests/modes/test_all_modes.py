"""The dense baseline against closed forms, listed values and manufactured systems."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, linalg, sparse

import ltpfloq as lf
import reference_systems as truth
from ltpfloq.dense.floquet import floquet_blocks
from reference_systems import REFERENCES, assert_exponents, biorthogonality_error, manufactured

pytestmark = pytest.mark.three_ranks
METHODS = ["hill", "monodromy"]
slow = pytest.mark.slow


def assert_covered(modes, exact, omega=None):
    """Every mode lies within its own error of a different exact exponent."""
    errors = truth.exponent_errors(exact, modes.exponents, omega, absolute=True)
    assert (errors <= modes.errors + 4e-16 * abs(modes.exponents)).all(), (errors, modes.errors)


def meissner_exponents():
    steps = [
        np.array([[0, 1], [k, 0]]) * np.pi * share for k, share in ((-0.8, 1 / 3), (-1.2, 2 / 3))
    ]
    return np.log(linalg.eigvals(linalg.expm(steps[1]) @ linalg.expm(steps[0]))) / np.pi


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("markus_yamabe", "unstable"),
        ("stiff", "marginal within the error"),
        ("mathieu", "marginal within the error"),
        ("van_der_pol", "marginal within the error"),
        ("zhou_hagiwara", "stable"),
    ],
)
def test_systems_from_the_literature(name, verdict, method):
    reference = REFERENCES[name]
    modes = lf.all_modes(reference.system(), method=method)
    reference.check(modes)
    assert len(modes) == 2
    assert (modes.verdict, modes.complete) == (verdict, True)
    assert set(modes.exponents.imag) <= {0, modes.omega / 2}
    assert (modes.dominance[0] == np.inf) == (verdict not in ("stable", "unstable"))
    if reference.source == "exact":
        assert_covered(modes, reference.exponents, reference.omega)


@pytest.mark.parametrize(("method", "accuracy"), [("hill", 1e-3), ("monodromy", 1e-11)])
def test_the_errors_of_a_square_wave_cover_the_truth_and_only_harmonics_warn(method, accuracy):
    warning = pytest.warns(lf.AccuracyWarning, match="not smooth.*accurate to about")
    with warning if method == "hill" else nullcontext():
        modes = lf.all_modes(truth.meissner(), method=method)
    assert_covered(modes, meissner_exponents(), 2.0)
    assert modes.errors.max() < accuracy
    assert modes.verdict == "unstable"
    assert not modes.multipliers.imag.any()


def test_a_fast_mode_concentrated_at_one_time_is_not_taken_for_a_mode():
    system = lf.LTPSystem([[[-3e5]], ([[-1.5e5]], np.cos)], omega=1.0)
    with pytest.raises(lf.ConvergenceError, match="Only 0 of the 1"):
        lf.all_modes(system, method="hill", harmonics=100)


def test_too_few_samples_warn_and_widen_the_errors():
    def rate(t):
        return -1 / (1.5 + np.cos(t))

    snapshots = lf.samples([np.array([[rate(t)]]) for t in 2 * np.pi * np.arange(8) / 8])
    with pytest.warns(lf.AccuracyWarning, match="samples"):
        modes = lf.all_modes(lf.LTPSystem(snapshots, omega=1.0))
    assert_covered(modes, [-1 / np.sqrt(1.25)])


@pytest.mark.parametrize(
    "name",
    [
        *("building", "pde"),
        pytest.param("pulsed12", marks=slow),
        *(pytest.param(name, marks=slow) for name in ("cdplayer", "heat", "penzl", "paper")),
        *(pytest.param(name, marks=slow) for name in ("stirred16", "membrane11", "bips98_606")),
    ],
)
def test_listed_modes_in_the_listed_order(name, request):
    reference = REFERENCES[name]
    system = reference.system(
        data=request.getfixturevalue("data") if reference.needs_data else None
    )
    modes = lf.all_modes(system)
    reference.check(modes)
    assert len(modes) == (606 if name == "bips98_606" else system.n)
    assert modes.verdict == ("unstable" if name == "bips98_606" else "stable")
    if name == "pulsed12":
        assert_covered(modes, truth.pulsed_exponents(12))


def test_strong_modulation():
    assert_covered(lf.all_modes(lf.models.pulsed(6)), truth.pulsed_exponents(6))


def test_a_wind_turbine_from_snapshots(data):
    with pytest.warns(lf.AccuracyWarning, match="samples"):
        REFERENCES["cart3"].check(lf.all_modes(truth.cart3(data)))


@slow
def test_a_circuit_of_index_two_has_no_false_pole(data):
    modes = lf.all_modes(REFERENCES["mna1"].system(data=data))
    REFERENCES["mna1"].check(modes)
    # It is passive, so no pole is unstable.
    assert modes.verdict == "stable"
    assert abs(modes.exponents).max() < 1e17


@pytest.mark.mpi
def test_a_saddle_point_has_only_its_finite_modes(engine):
    modes = lf.all_modes(truth.stokes_matrices(3).system(engine=engine))
    expected = truth.stokes_modes(3)
    assert len(modes) == 4
    assert_exponents(modes.exponents, expected.exponents, 1e-8)
    np.testing.assert_allclose(modes.dominance, expected.dominance, rtol=1e-6)


def test_a_hidden_singular_mass_of_index_three():
    generator = np.random.default_rng(0)
    S, T = (linalg.qr(generator.normal(size=(5, 5)))[0] for _ in range(2))
    E, A = linalg.block_diag(np.eye(2), np.eye(3, k=1)), np.diag([-1.0, -2, 1, 1, 1])
    modes = lf.all_modes(lf.LTPSystem(S @ A @ T, E=S @ E @ T))
    np.testing.assert_allclose(modes.exponents, [-1, -2])


def test_no_finite_mode_and_a_singular_pencil():
    assert len(lf.all_modes(lf.LTPSystem(-np.eye(2), E=np.eye(2, k=1)))) == 0
    with pytest.raises(lf.InputError, match="singular"):
        lf.all_modes(lf.LTPSystem(np.diag([-1.0, 0]), E=np.diag([1.0, 0])))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("spectrum", "method", "options"),
    [
        ("mixed", "hill", {"mass": True, "inputs": 2}),
        ("unstable", "monodromy", {"mass": True, "real": False}),
        ("stiff", "auto", {}),
        ("oscillatory", "auto", {"modulation": 1.5}),
    ],
)
def test_manufactured_systems(spectrum, method, options):
    exact = manufactured(7, 7, spectrum, **options)
    system = exact.system()
    modes = lf.all_modes(system, method=method)
    assert_covered(modes, exact.exponents, system.omega)
    np.testing.assert_allclose(modes.dominance, exact.dominance, rtol=1e-6)
    core = system._core
    product = core.team.sum(modes.Q(0.7).conj().T @ core.E.apply_at(0.7, modes.P(0.7)))
    np.testing.assert_allclose(product, np.eye(7), atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_the_transformation_solves_a_system_with_a_periodic_mass(method):
    generator = np.random.default_rng(4)
    A0, A1, E1 = generator.normal(size=(3, 3, 3))

    def A(t):
        return A0 + np.cos(2 * t) * A1

    def E(t):
        return np.eye(3) + 0.15 * np.sin(2 * t) * E1

    modes = lf.all_modes(lf.LTPSystem(A, E=E, omega=2.0), method=method)
    x0 = np.ones(3)
    solution = integrate.solve_ivp(
        lambda t, x: linalg.solve(E(t), A(t) @ x), (0, 1.3), x0, rtol=1e-11, atol=1e-12
    )
    z0 = modes.Q(0).conj().T @ E(0) @ x0
    found = modes.P(1.3) @ linalg.expm(1.3 * modes.R) @ z0
    np.testing.assert_allclose(found, solution.y[:, -1], rtol=1e-7)
    assert np.isnan(modes.dominance).all()
    assert (np.diff(modes.exponents.real) <= 0).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_numbering_and_time_origin_change_nothing(method, factor):
    exact = manufactured(11, 6, "mixed", mass=True)
    plain, order = exact.plain, np.random.default_rng(0).permutation(6)
    rows = sparse.diags(factor ** np.linspace(-1, 1, 6)).tocsr()[order]
    A, E = (
        {k: (scale * np.exp(0.4j * k) * rows @ M)[:, order] for k, M in harmonics.items()}
        for harmonics, scale in ((plain.A, factor), (plain.E, 1))
    )
    changed = replace(
        plain, A=A, E=E, B=rows @ plain.B, C=factor * plain.C[:, order], omega=factor * plain.omega
    )
    first, second = (lf.all_modes(p.system(), method=method) for p in (plain, changed))
    np.testing.assert_allclose(second.exponents / factor, first.exponents, rtol=1e-9)
    np.testing.assert_allclose(second.dominance, exact.dominance, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_repeated_exponents_of_a_symmetric_domain(method):
    line = sparse.diags([1.0, -2, 1], [-1, 0, 1], (3, 3))
    laplacian = sparse.kronsum(line, line).toarray()
    system = lf.LTPSystem(
        [laplacian, (laplacian / 2, np.cos)], np.eye(9)[0], np.eye(9)[1], omega=1.0
    )
    modes = lf.all_modes(system, method=method)
    assert_covered(modes, linalg.eigvalsh(laplacian))
    assert len(set(modes.exponents)) == 5
    assert not modes.exponents.imag.any()
    assert biorthogonality_error(modes) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_frequencies_that_are_multiples_of_omega_are_kept(method):
    R = linalg.block_diag([[-1, 20], [-20, -1]], [[-1, 2], [-2, -1]], -1.0)
    S = linalg.qr(np.random.default_rng(2).normal(size=(5, 5)))[0]
    system = lf.LTPSystem([S @ R @ S.T, (0.1 * np.eye(5), np.cos)], omega=1.0)
    modes = lf.all_modes(system, method=method)
    np.testing.assert_allclose(modes.exponents, -1 + np.array([0, 2j, -2j, 20j, -20j]), rtol=1e-8)
    assert biorthogonality_error(modes) < 1e-7


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("method", ["constant", *METHODS])
def test_a_jordan_block(method, size):
    S = linalg.qr(np.random.default_rng(size).normal(size=(size + 1, size + 1)))[0]
    A = S @ linalg.block_diag(np.eye(size, k=1) - np.eye(size), -3.0) @ S.T
    if method == "constant":
        modes = lf.all_modes(lf.LTPSystem(A))
    else:
        system = lf.LTPSystem([A, (np.eye(size + 1) / 2, np.cos)], omega=1.0)
        modes = lf.all_modes(system, method=method)
    assert_covered(modes, [-1] * size + [-3])
    assert modes.verdict == "stable"
    assert biorthogonality_error(modes) < 1e-7
    assert abs(np.triu(modes.R, 1)).max() > 0.5


def test_a_rigid_body_is_marginal():
    K = np.array([[1.0, -1], [-1, 1]])
    modes = lf.all_modes(lf.LTPSystem.second_order(None, 0.1 * K, K))
    assert modes.verdict == "marginal within the error"
    assert_covered(modes, [0, 0, *np.roots([1, 0.2, 2])])


@pytest.mark.mpi
def test_one_state_and_multipliers_beyond_the_range_of_floats():
    for rate, multiplier in ((-200.0, 0), (200.0, np.inf)):
        system = lf.LTPSystem([[[rate]], ([[1.0]], np.cos)], [1.0], [1.0], omega=1.0)
        modes = lf.all_modes(system, method="monodromy")
        assert_covered(modes, [rate])
        assert modes.multipliers.tolist() == [multiplier]


def test_eigenfunctions_that_no_series_can_hold_are_resolved():
    A = np.array([[-1.0, 3], [0, -40]])
    modes = lf.all_modes(lf.LTPSystem([A, (A / 2, np.cos)], [1, 1], [1, 1], omega=1.0))
    np.testing.assert_allclose(modes.exponents, [-1, -40], rtol=1e-10)
    assert modes.residuals.max() < 1e-8


def test_only_the_wanted_modes_need_be_resolved():
    A = -np.diag([1.0, 2, 3e5]) + np.eye(3, k=1)
    system = lf.LTPSystem([A, (A / 2, np.cos)], np.ones(3), [1.0, 3, 1], omega=1.0)
    found = floquet_blocks(system._core, count=2)
    assert found.complete
    assert not found.unresolved
    resolved = [block.exponent for block in found.blocks if block.residual <= 1e-8]
    assert_exponents(resolved, [-1, -2], 1e-8, ordered=False)


@pytest.mark.mpi
def test_a_small_fixed_N_is_named():
    with pytest.raises(lf.ConvergenceError, match="N = 2") as caught:
        lf.all_modes(truth.stiff(), method="hill", harmonics=2)
    assert not caught.value.modes.complete
    with pytest.warns(lf.AccuracyWarning, match="N = 2 "):
        modes = lf.all_modes(truth.stiff(), method="monodromy", harmonics=2)
    assert_covered(modes, [0, -24], 1.0)


@pytest.mark.mpi
def test_refusals():
    with pytest.raises(lf.InputError, match=r"n = 10000.* GiB"):
        lf.all_modes(lf.models.stirred(100))
    with pytest.raises(lf.InputError, match="invertible E"):
        lf.all_modes(truth.stokes_matrices(3).system(), method="monodromy")
    for name, value in (("method", "qz"), ("dominance", "h2"), ("tol", 0), ("engine", "numpy")):
        with pytest.raises(lf.InputError, match=name):
            lf.all_modes(truth.zhou_hagiwara(), **{name: value})
    with pytest.raises(lf.InputError, match="system"):
        lf.all_modes(np.eye(2))
