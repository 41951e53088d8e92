"""Verification, centring, collection and deflation, on modes known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

import ltpfloq as lf
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.deflation import deflated_ports, deflated_vectors
from ltpfloq.modes.dominance import dominance, modal_ports
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.residual import residual_of
from ltpfloq.modes.result import Modes, assemble_modes
from ltpfloq.modes.verification import verified
from ltpfloq.system import harmonics
from ltpfloq.system.periodic import PeriodicSystem
from reference_systems import biorthogonality_error, manufactured, markus_yamabe

pytestmark = pytest.mark.three_ranks


def exact_functions(truth, system, j):
    """This rank's rows of the right and left eigenfunctions of mode j."""
    rows = slice(system.layout.start, system.layout.stop)
    return [
        np.array([side[k][:, [j]].toarray()[rows, 0] for k in sorted(side)]).T[None]
        for side in (truth.right, truth.left)
    ]


def constant_block(system, right, left=None):
    right = np.atleast_2d(right).astype(complex)[..., None]
    return verified(system, right, right if left is None else np.atleast_2d(left)[..., None])


def sheared(R, omega=1.0, **ports):
    """The system with P = I + sin(wt) S, S = e_1 e_n', and the harmonics of P and Q."""
    n = len(R)
    S = np.zeros((n, n))
    S[0, -1] = 1
    t = 2 * np.pi * np.arange(8) / 8
    P = np.eye(n) + np.sin(t)[:, None, None] * S
    A = (omega * np.cos(t)[:, None, None] * S + P @ R) @ np.linalg.inv(P)
    series = [
        harmonics.from_samples(np.moveaxis(M, 0, -1), 2)
        for M in (A, P.swapaxes(1, 2), np.linalg.inv(P))
    ]
    return PeriodicSystem.dense(omega, series[0], **ports), series[1], series[2]


@pytest.mark.mpi
@pytest.mark.parametrize(("mass", "real"), [(False, True), (True, True), (True, False)])
def test_exact_modes_are_collected_once_and_ranked(mass, real):
    truth = manufactured(3, 7, mass=mass, real=real, inputs=2, outputs=3)
    system = truth.system()._core
    collection = ModeCollection(system, 1e-8)
    for k in (0, 3):
        for j in range(7):
            right, left = (harmonics.shifted(x, k) for x in exact_functions(truth, system, j))
            block = verified(system, 2j * right, left)
            assert block.residual < 1e-13
            assert not (collection.add(block) and k)
    modes = assemble_modes(collection)
    np.testing.assert_allclose(modes.dominance, truth.dominance, rtol=1e-9)
    np.testing.assert_allclose(modes.exponents.real, truth.exponents.real, rtol=1e-12)
    np.testing.assert_allclose(abs(modes.exponents.imag), abs(truth.exponents.imag), atol=1e-12)
    if real:
        assert (modes.exponents.imag == 0).sum() == (truth.exponents.imag == 0).sum()
    weighted = system.E.apply_at(0.3, modes.P(0.3))
    product = system.team.sum(modes.Q(0.3).conj().T @ weighted)
    np.testing.assert_allclose(product, modes.M, atol=1e-12)


@pytest.mark.mpi
def test_deflation_removes_one_family_and_leaves_the_others():
    truth = manufactured(5, 6, mass=True, real=False)
    system = truth.system()._core
    first, second = (verified(system, *exact_functions(truth, system, j)) for j in (0, 1))
    for adjoint, port in ((False, system.B), (True, system.C)):
        ports = port.harmonics(8)
        rest = deflated_ports(system, [first], ports, adjoint)
        duals = np.concatenate([b.right if adjoint else b.left for b in (first, second)])
        before, after = (harmonics.pointwise_inner(system.team, duals, x) for x in (ports, rest))
        assert abs(after[0]).max() < 1e-13 < abs(before[0]).max()
        np.testing.assert_allclose(after[1], before[1], atol=1e-13)
        one, other = (harmonics.resized(b.left if adjoint else b.right, 8) for b in (first, second))
        mixed = harmonics.resized(harmonics.shifted(one, 2), 8) + other
        np.testing.assert_allclose(
            deflated_vectors(system, [first], mixed, adjoint), other, atol=1e-13
        )


@pytest.mark.parametrize("noise", [1e-10, 1e-6, 1e-3])
@pytest.mark.parametrize("spectrum", ["stiff", "oscillatory"])
def test_the_error_covers_the_truth(noise, spectrum):
    truth = manufactured(1, 10, spectrum, mass=True)
    system, generator = truth.system()._core, np.random.default_rng(0)
    for j, exponent in enumerate(truth.exponents):
        exact = exact_functions(truth, system, j)
        block = verified(system, *(x + noise * generator.normal(size=x.shape) for x in exact))
        assert abs(block.exponent - exponent) <= block.error
        assert block.residual > noise / 100


def test_the_residual_ignores_units():
    plain = (truth := manufactured(2, 8, mass=True)).plain
    right = exact_functions(truth, plain.system()._core, 0)[0] + 1e-5
    rows = 10.0 ** np.linspace(-8, 8, 8)
    by_rows = [{k: sparse.diags(rows) @ M for k, M in x.items()} for x in (plain.A, plain.E)]
    faster = {k: 1e8 * M for k, M in plain.A.items()}
    values = [
        residual_of(changed.system()._core, truth.exponents[0] * speed, right).total
        for changed, speed in (
            (plain, 1),
            (replace(plain, A=by_rows[0], E=by_rows[1]), 1),
            (replace(plain, A=faster, omega=1e8 * plain.omega), 1e8),
        )
    ]
    np.testing.assert_allclose(values, values[0], rtol=1e-6)


@pytest.mark.parametrize("second_order", [False, True])
def test_stiffness_does_not_hide_a_smooth_error(second_order):
    n = 4000
    K = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    x = np.arange(1, n + 1) / (n + 1)
    rate = 2 * (n + 1) * np.sin(np.pi / (2 * n + 2))
    system = lf.LTPSystem.second_order(None, None, K) if second_order else lf.LTPSystem(-K)
    for error, passes in ((0, True), (1e-4, False)):
        right = left = np.sin(np.pi * x) + error * np.sin(2 * np.pi * x)
        if second_order:
            right, left = np.r_[right, 1j * rate * right], np.r_[-1j * rate * left, left]
        assert (constant_block(system._core, right, left).residual < 1e-8) == passes


def test_truncation_shows_outside_the_window():
    system, P, _ = sheared(np.diag([-1.0, -2.0]))
    cut = residual_of(system, -2.0, harmonics.resized(P[1:], 0))
    assert cut.outside > 0.01
    wrong = residual_of(system, -2.1, P[1:])
    assert wrong.outside < 1e-14 < 0.01 < wrong.inside


def test_a_negative_multiplier_counts_once_at_half_omega():
    system = markus_yamabe()._core
    # The solution exp(t/2) (-cos t, sin t), on the branch 1/2 - i.
    p = np.array([[[0, -1, -1], [0, 1j, -1j]]]) * (0.3 + 0.4j)
    collection = ModeCollection(system, 1e-8)
    assert collection.add(verified(system, p, p))
    assert not collection.add(verified(system, p, p).conjugated())
    modes = assemble_modes(collection)
    assert modes.exponents.imag.tolist() == [system.omega / 2]
    assert modes.multipliers.imag.tolist() == [0]
    np.testing.assert_allclose(modes.multipliers, [-np.exp(np.pi / 2)])
    assert modes.verdict == "unstable"


def test_a_repeated_exponent_becomes_one_block():
    B, C = np.array([[1.0, 0], [2, 1], [1, 1]]), np.array([[1.0, 3, 1], [0, 1, 1]])
    system = PeriodicSystem.dense(0.0, np.diag([-2.0, -2, -5]), B, C)
    collection = ModeCollection(system, 1e-8)
    added = [collection.add(constant_block(system, v)) for v in ([1, 0, 0], [1, 1, 0], [3, 1, 0])]
    assert added == [True, True, False]
    for measure in ("energy", "hext", "phv"):
        modes = assemble_modes(collection, measure=measure, count=1)
        assert modes.exponents.tolist() == [-2, -2]
        np.testing.assert_allclose(modes.dominance, linalg.norm(C[:, :2] @ B[:2]) / 2)


def test_a_complex_mixture_of_real_modes_gives_both():
    system = PeriodicSystem.dense(0.0, np.diag([-2.0, -2, -5]))
    collection = ModeCollection(system, 1e-8)
    collection.add(constant_block(system, [1, 1j, 0]))
    modes = assemble_modes(collection, order="real")
    assert modes.exponents.tolist() == [-2, -2]
    assert abs(modes.P(0).imag).max() < 1e-15


def test_modes_that_share_an_exponent_modulo_omega_keep_their_frequencies():
    R = linalg.block_diag([[-1, 3], [-3, -1]], -1.0, -4.0)
    system, P, Q = sheared(R)
    turn = np.array([1, 1j, 0, 0]) / np.sqrt(2)
    mixtures = [
        harmonics.shifted(np.tensordot(turn, x, 1)[None], 3) + harmonics.resized(x[2:3], 5)
        for x in (P, Q)
    ]
    collection = ModeCollection(system, 1e-8)
    assert collection.add(verified(system, *mixtures))
    assert collection.add(verified(system, P[2:3], Q[2:3]))
    modes = assemble_modes(collection, order="real")
    np.testing.assert_allclose(modes.exponents, [-1, -1 + 3j, -1 - 3j], atol=1e-12)
    assert biorthogonality_error(modes) < 1e-12


def test_a_defective_exponent_stays_a_real_triangular_block():
    system, P, Q = sheared(np.array([[-1.0, 0, 0], [0, -2, 1], [0, 0, -2]]))
    noise = 1e-9 * np.random.default_rng(1).normal(size=(2, 2, 3, 5))
    mixing = np.array([[1, 2j], [1 + 1j, -1]])
    collection = ModeCollection(system, 1e-8)
    collection.add(verified(system, np.tensordot(mixing, P[1:], 1) + noise[0], Q[1:] + noise[1]))
    modes = assemble_modes(collection, order="real")
    assert not modes.exponents.imag.any()
    assert abs(modes.R[0, 1]) > 0.5
    assert modes.R[1, 0] == 0
    # The error is the square root of the residual, not the residual.
    assert (abs(modes.exponents + 2) <= modes.errors).all()
    assert 1e-6 < modes.errors[0] < 1e-3


def test_functions_that_cannot_be_paired_are_refused():
    system = PeriodicSystem.dense(0.0, np.array([[-1.0, 1], [0, -1]]))
    assert not ModeCollection(system, 1e-8).add(constant_block(system, [1, 0], [0, 1]))
    assert constant_block(system, [0, 0]).residual == np.inf


def test_a_perturbed_infinite_eigenvalue_is_no_mode():
    system = PeriodicSystem.dense(0.0, -np.eye(2), E=np.diag([1.0, 0]))
    assert constant_block(system, [1e-9, 1]).residual > 1e-6
    assert constant_block(system, [1, 0]).residual < 1e-14


def test_neutral_and_unseen_modes():
    A = np.diag([0.0, -1e-4, -3, 0.5])
    system = PeriodicSystem.dense(0.0, A, np.ones((4, 1)), np.array([[1.0, 1, 0, 1]]))
    blocks = [constant_block(system, v) for v in np.eye(4)]
    modes = assemble_modes(ModeCollection.of(system, 1e-8, blocks))
    np.testing.assert_allclose(modes.dominance, [np.inf, 1e4, 2])
    verdicts = [
        assemble_modes(ModeCollection.of(system, 1e-8, some), count=1).verdict
        for some in (blocks[1:3], blocks[:3], blocks)
    ]
    assert verdicts == ["stable", "marginal within the error", "unstable"]
    assert "-0.0001" in repr(modes)
    with pytest.raises(lf.InputError, match="t must be"):
        modes.P([0, 1])


def test_multipliers_leave_the_range_of_floats_quietly():
    one = np.ones((1, 1, 1))
    blocks = [ModeBlock(np.array([[z]], complex), one, one, 0, 0) for z in (1e6, -1e6, 1e6 + 0.5j)]
    assert Modes(blocks, [1] * 3, omega=1.0).multipliers.tolist() == [np.inf, 0, -np.inf]


def test_a_block_in_a_basis_equals_the_lifted_one():
    class Columns:
        U = linalg.qr(np.random.default_rng(0).normal(size=(6, 2)), mode="economic")[0]

        def lift(self, coordinates):
            return self.U @ coordinates

        def adjoint(self, local):
            return self.U.T @ local

    small, P, Q = sheared(np.diag([-1.0, -2.0]))
    scales = 2.0 ** np.arange(6), 2.0 ** -np.arange(6)
    block = verified(small, P[1:], Q[1:]).in_basis(Columns(), 1e-9, 1e-9)
    system = PeriodicSystem.dense(1.0, -np.eye(6), np.ones((6, 2)), np.arange(6.0)[None])
    lazy, eager = block.scaled(*scales), block.lifted().scaled(*scales)
    for x, y in zip(modal_ports(system, lazy), modal_ports(system, eager), strict=True):
        np.testing.assert_allclose(x, y, atol=1e-13)
    assert dominance(system, lazy) == pytest.approx(dominance(system, eager))
    one, other = (Modes([b], [1], omega=1.0) for b in (lazy, eager))
    np.testing.assert_allclose([one.P(0.4), one.Q(0.4)], [other.P(0.4), other.Q(0.4)])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("count", {"count": 0}),
        ("count", {"count": 2.5}),
        ("tol", {"tol": np.nan}),
        ("tol", {"tol": "tight"}),
        ("harmonics", {"harmonics": -1}),
        ("dominance", {"measure": "h2"}),
        ("shifts", {"shifts": [np.inf]}),
        ("shifts", {"shifts": "near zero"}),
        ("max_iterations", {"max_iterations": 0}),
    ],
)
def test_a_bad_request_names_its_argument(name, options):
    with pytest.raises(lf.InputError, match=name):
        SearchRequest(**options)
