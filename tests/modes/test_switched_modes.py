"""Modes of systems with jumps, against products of SciPy's exponentials."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.modes.dominance import modal_ports


@dataclass
class Switched:
    """Each coefficient is a list with one matrix for each piece."""

    A: list
    E: list
    B: list
    C: list
    starts: tuple = (0.0, 0.35, 0.6)
    period: float = 1.0

    def system(self):
        given = (lf.piecewise(M, self.starts) for M in (self.A, self.B, self.C, self.E))
        return lf.LTPSystem(*given, period=self.period)

    def piece(self, t):
        return np.searchsorted(self.starts, t, side="right") - 1

    def flow(self, t):
        total = np.eye(len(self.A[0]))
        lengths = np.diff(np.minimum([*self.starts, self.period], t))
        for A, E, length in zip(self.A, self.E, lengths, strict=True):
            total = linalg.expm(linalg.solve(E, A) * length) @ total
        return total

    def exponents(self):
        values = np.log(linalg.eigvals(self.flow(self.period)) + 1e-300 + 0j) / self.period
        return values[np.argsort(-values.real)]


def switched(seed, n=4, kind=float):
    generator = np.random.default_rng(seed)
    A, E = generator.normal(size=(2, 3, n, n))
    A = A + 1j * A[::-1] if kind is complex else A
    ports = generator.normal(size=(3, n, 2)), generator.normal(size=(3, 1, n))
    return Switched(list(2 * A - np.eye(n)), list(np.eye(n) + 0.2 * E), *map(list, ports))


def converter(cells):
    """A half bridge whose node settles in 1e-6 of the period, an inductor, and an RC ladder."""
    n, g = cells + 3, cells / 0.3
    A = np.zeros((n, n))
    A[2:, 2:] = g * (np.eye(n - 2, k=1) + np.eye(n - 2, k=-1) - 2 * np.eye(n - 2))
    A[2, 2], A[-1, -1], A[0, 1], A[1, 0], A[1, 2], A[2, 1] = -g, -g - 0.4, -1, 1, -1, 1
    E, node = np.diag([5e-10, 1.5e-5, 3e-5, *np.full(cells, 8e-5 / cells)]), np.eye(n)[:, :1]
    A = [A - conductance * node @ node.T for conductance in (15.0, 40.0)]
    return Switched(A, [E, E], [15 * node, 0 * node], [np.eye(n)[-1:]] * 2, (0, 3e-6), 8e-6)


def assert_functions(case, modes, times, tol=1e-8):
    """P(t) exp(Rt) is a solution, and Q* E P = I."""
    team, rows = modes._system.team, slice(modes._system.layout.start, modes._system.layout.stop)
    start = np.vstack(team.allgather(modes.P(0.0)))
    for t in times:
        P, flow = np.vstack(team.allgather(modes.P(t))), case.flow(t)
        misfit = linalg.norm(P @ linalg.expm(modes.R * t) - flow @ start, axis=0)
        assert (misfit <= tol * linalg.norm(abs(flow) @ abs(start), axis=0)).all()
        product = team.sum(modes.Q(t).conj().T @ (case.E[case.piece(t)] @ P)[rows])
        np.testing.assert_allclose(product, np.eye(len(modes)), atol=10 * tol)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [float, complex])
def test_every_coefficient_may_jump(kind):
    case = switched(1, kind=kind)
    modes = lf.all_modes(case.system())
    errors = ref.exponent_errors(case.exponents(), modes.exponents, 2 * np.pi, absolute=True)
    assert (errors <= modes.errors).all()
    assert modes.errors.max() < 1e-10
    assert_functions(case, modes, [0.1, 0.35 - 1e-9, 0.35 + 1e-9, 0.99])


def sampled_ports(case, block, count=40):
    """q* B and C p at Gauss points of each piece, by exponentials from their values at 0."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    lengths = np.diff([*case.starts, case.period])[:, None]
    times = (np.array(case.starts)[:, None] + lengths * (nodes + 1) / 2).ravel()
    p, dual = block.at(0, 1), block.at(1e-15, 1, left=True).conj().T @ case.E[0]
    b, c = [], []
    for t in times:
        j, flow = case.piece(t), case.flow(t) * np.exp(-block.exponent * t)
        b.append((dual @ linalg.solve(case.E[j] @ flow, case.B[j]))[0])
        c.append((case.C[j] @ flow @ p)[:, 0])
    return times, (lengths * weights / 2).ravel(), np.array(b), np.array(c)


@pytest.mark.parametrize("constant", [False, True])
def test_dominance_and_modal_ports_with_ports_that_jump(constant):
    case = switched(2)
    if constant:
        case.A, case.E = case.A[:1] * 3, case.E[:1] * 3
    system = case.system()
    modes, extended = lf.all_modes(system), lf.all_modes(system, dominance="hext")
    for block, energy in zip(modes._blocks, modes.dominance, strict=True):
        times, weights, b, c = sampled_ports(case, block, 200)
        decay, k = abs(block.exponent.real), np.array([0, 1, -7, 100])
        waves = np.exp(-2j * np.pi * np.outer(k, times)) * weights
        inputs, outputs = modal_ports(system._core, block, 1000)
        np.testing.assert_allclose(inputs[0][:, 1000 + k].T, waves @ b, atol=1e-9)
        np.testing.assert_allclose(outputs[:, 0, 1000 + k].T, waves @ c, atol=1e-9)
        driven, observed = (weights * np.sum(abs(x) ** 2, axis=1) for x in (b, c))
        hext = extended.dominance[abs(extended.exponents - block.exponent).argmin()]
        assert hext == pytest.approx(np.sqrt(driven.sum() * observed.sum()) / decay, rel=1e-9)
        lags = (np.sign(block.exponent.real) * (times[:, None] - times)) % 1.0
        kernel = np.exp(-2 * decay * lags)
        np.fill_diagonal(kernel, (1 + np.exp(-2 * decay)) / 2)
        square = driven @ kernel @ observed / -np.expm1(-2 * decay)
        assert energy == pytest.approx(np.sqrt(2 * square / decay), rel=3e-4)


@pytest.mark.mpi
def test_a_stiff_converter_gives_all_its_modes():
    case = converter(8)
    modes = lf.all_modes(case.system())
    assert (len(modes), modes.complete, modes.verdict) == (11, True, "stable")
    ref.assert_exponents(modes.exponents, case.exponents()[:3], 1e-8, ordered=False)
    # Liouville's formula holds the fastest mode, whose multiplier is exp(-490,000).
    traces = [np.trace(linalg.solve(E, A)) for A, E in zip(case.A, case.E, strict=True)]
    assert modes.exponents.sum().real == pytest.approx(np.dot(traces, [3, 5]) / 8, rel=1e-12)
    assert np.isfinite([*modes.dominance, *modes.P(1e-6).ravel(), *modes.Q(1e-6).ravel()]).all()


@pytest.mark.parametrize("order", ["real", "dominance"])
def test_the_leading_modes_of_a_converter_hold_its_layers(order):
    case = converter(60)
    system = case.system()
    search = lf.rightmost_modes if order == "real" else lf.dominant_modes
    modes = search(system, 3)
    assert modes.complete
    ref.assert_exponents(modes.exponents, case.exponents()[:3], 1e-8)
    assert_functions(case, modes, [1e-11, 3e-10, 3e-6 + 2e-11, 5e-6, 8e-6 - 1e-11], 1e-7)


@pytest.mark.mpi
def test_pieces_are_saved(tmp_path):
    system = switched(3).system()
    modes, path = lf.all_modes(system), system._core.team.broadcast(tmp_path / "modes.npz")
    modes.save(path)
    loaded = lf.load(path)
    for t in (0.2, 0.6 + 1e-9):
        np.testing.assert_array_equal(loaded.P(t), modes.P(t))
        np.testing.assert_array_equal(loaded.Q(t), modes.Q(t))


def scaled_in_time(R):
    """A(t) = f(t) A with a square wave f of mean 1, which keeps the exponents of A."""
    S = linalg.qr(np.random.default_rng(0).normal(size=R.shape))[0]
    A, unit = S @ R @ S.T, np.eye(len(R))
    ports = [unit[:, :1]] * 2, [unit[:1]] * 2
    return Switched([1.2 * A, 0.8 * A], [unit] * 2, *ports, (0, 0.5))


def test_repeated_exponents_and_frequencies_that_are_multiples_of_omega():
    turn = 2 * np.pi * np.array([[0, 1], [-1, 0]])
    case = scaled_in_time(linalg.block_diag(3 * turn, turn, np.zeros((2, 2))) - np.eye(6))
    modes = lf.all_modes(case.system())
    expected = -1 + 2j * np.pi * np.array([0, 0, 1, -1, 3, -3])
    ref.assert_exponents(modes.exponents, expected, 1e-10, ordered=False)
    assert_functions(case, modes, [0.3, 0.8])


def test_a_jordan_block_with_jumps():
    case = scaled_in_time(linalg.block_diag(np.eye(2, k=1) - np.eye(2), -3.0))
    modes = lf.all_modes(case.system())
    errors = ref.exponent_errors([-1, -1, -3], modes.exponents, absolute=True)
    assert (errors <= modes.errors).all()
    assert abs(np.triu(modes.R, 1)).max() > 0.5
    assert_functions(case, modes, [0.3, 0.8])


def test_uncoupled_states_that_take_turns_to_decay():
    A = lf.piecewise([np.diag([-1.0, -150]), np.diag([-120.0, -2])], [0, 1])
    modes = lf.all_modes(lf.LTPSystem(A, period=2.0))
    np.testing.assert_allclose(modes.exponents, [-60.5, -76], rtol=1e-12)


def test_jumps_beside_a_smooth_modulation():
    case = converter(4)
    swing = [
        lf.piecewise(case.A, case.starts),
        (2e5 * case.E[0], lambda t: np.cos(t * np.pi / 4e-6)),
    ]
    found = floquet_blocks(lf.LTPSystem(swing, E=case.E[0], period=8e-6)._core, count=3)
    assert found.complete
    assert not found.unresolved
    exponents = [block.exponent for block in found.blocks]
    ref.assert_exponents(exponents, case.exponents()[:3], 1e-8, ordered=False)
