"""Models of systems whose modes ring or whose coefficients jump, and models in a band."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import ltpfloq as lf
from model_judge import Judge, around, highest

OMEGA = 2.3


def oscillators(frequencies, zeta=2e-3, swing=0.05, omega=OMEGA, inputs=1, outputs=1, **more):
    """Unit masses whose stiffness pulses and couples them, judged on every sideband."""
    w, random = np.asarray(frequencies, float), np.random.default_rng(1)
    n, zeros = len(w), np.zeros((len(w), len(w)))
    coupling = swing * (np.eye(n) + 0.3 * np.eye(n, k=1) + 0.3 * np.eye(n, k=-1))
    mean = np.block([[zeros, np.diag(w)], [-np.diag(w), -2 * zeta * np.diag(w)]])
    pulse = np.block([[zeros, zeros], [-w[:, None] * coupling / 2, zeros]])
    B = np.vstack([np.zeros((n, inputs)), random.uniform(0.5, 1, (n, inputs))])
    C = np.hstack([random.uniform(0.5, 1, (outputs, n)) / w, np.zeros((outputs, n))])
    A = {0: mean, 1: pulse, -1: pulse}
    flow = solve_ivp(
        lambda t, X: ((mean + 2 * np.cos(omega * t) * pulse) @ X.reshape(2 * n, -1)).ravel(),
        (0, 2 * np.pi / omega),
        np.eye(2 * n).ravel(),
        "DOP853",
        rtol=1e-9,
        atol=1e-11,
    )
    poles = np.log(linalg.eigvals(flow.y[:, -1].reshape(2 * n, -1))) * omega / (2 * np.pi)
    frequencies = around(poles, omega, int(w.max() / omega) + 3)
    return Judge(A, {0: B}, {0: C}, frequencies, omega, N=8, **more)


@pytest.fixture(scope="module")
def ringing():
    return oscillators([1.0, 3.9, 9.1, 16.3], zeta=1e-2)


def assert_measured(true, model, error=np.inf):
    assert true <= error
    assert true / 1.5 <= model.error_estimate <= 3 * true


@pytest.mark.mpi
def test_a_ringing_system_gets_a_constant_R(ringing):
    model = lf.reduce(ringing.system(), error=3e-2, method="balanced")
    assert (model.order, model.real, model.A) == (4, True, None)
    assert_measured(ringing.error(model), model, 3e-2)


@pytest.mark.mpi
def test_a_parametric_resonance_is_kept_and_the_rest_balanced():
    judge = oscillators([1.0, 3.9, 9.1, 16.3], 1e-2, swing=0.1, omega=2.0, lasting=True)
    model = lf.reduce(judge.system(), error=3e-2, method="balanced")
    assert (model.exponents.real > 0).sum() == model.own_exponents.sum() == 1
    assert model.doubled
    assert_measured(judge.error(model), model, 3e-2)


@pytest.mark.mpi
def test_a_hybrid_model_of_a_ringing_system_rebuilds_the_state(ringing):
    system, t = ringing.system(), np.linspace(0, 6, 7)
    model = lf.reduce(system, 8, method="hybrid", keep_bases=True)
    assert (model.order, model.own_exponents.sum()) == (8, 2)

    def slope(time, x):
        A = ringing.A[0] + 2 * np.cos(OMEGA * time) * ringing.A[1]
        return A @ x + ringing.B[0][:, 0] * np.sin(time)

    x = solve_ivp(slope, (0, 6), np.ones(8), "DOP853", t, rtol=1e-11, atol=1e-12).y.T
    found = model.states(np.sin, t, x0=np.ones(8)[system.rows])
    np.testing.assert_allclose(found, x[:, system.rows], atol=1e-6)


def test_the_hankel_values_of_a_ringing_system_are_the_periodic_ones():
    judge = oscillators([1.0, 3.9], zeta=0.05, swing=0.2)
    model = lf.reduce(judge.system(), 2, method="balanced")
    period, roots = 2 * np.pi / OMEGA, []
    for port, turned in ((judge.B[0], np.asarray), (judge.C[0].T, np.transpose)):

        def slope(t, X, port=port, turned=turned):
            A, (F, P) = turned(judge.A[0] + 2 * np.cos(OMEGA * t) * judge.A[1]), X.reshape(2, 4, 4)
            return np.ravel([A @ F, A @ P + P @ A.T + port @ port.T])

        start = np.ravel([np.eye(4), np.zeros((4, 4))])
        end = solve_ivp(slope, (0, period), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        roots.append(linalg.cholesky(linalg.solve_discrete_lyapunov(*end.reshape(2, 4, 4))))
    expected = linalg.svdvals(roots[1] @ roots[0].T)
    np.testing.assert_allclose(model.hankel_values[0], expected, rtol=1e-5)


def test_many_channels_are_measured_in_the_two_norm():
    judge = oscillators([1.0, 3.9, 16.3], zeta=2e-2, inputs=12, outputs=9)
    judge.frequencies = judge.frequencies[(judge.frequencies > 15.5) & (judge.frequencies < 17)]
    judge.frequencies = np.r_[np.linspace(0.98, 1.02, 9), judge.frequencies]
    model = lf.reduce(judge.system(), error=2e-2)
    assert model.order == 4
    assert_measured(judge.error(model), model, 2e-2)


@pytest.mark.parametrize("rings", [False, True])
@pytest.mark.parametrize("dead", ["input", "output"])
def test_a_channel_that_reaches_no_state_stays_zero(rings, dead):
    A = np.array([[-0.02, 3], [-3, -0.02]]) if rings else np.array([[-1.0, 0.3], [0.2, -3]])
    live, both = np.ones((2, 1)), np.c_[np.ones(2), np.zeros(2)]
    B, C = (both, live.T) if dead == "input" else (live, both.T)
    swing = np.diag([0.05, 0.0])
    A, nu = {0: A, 1: swing, -1: swing}, np.arange(0.01, 9, 0.1)
    found = lf.reduce(lf.LTPSystem(A, B, C, omega=1.0), error=1e-3).phv(1j * nu, 8)
    judge = Judge(A, {0: live}, {0: live.T}, nu, 1.0, N=8)
    assert highest(found[..., 0, :1] - judge.values) <= 1e-3 * judge.peak
    assert not found.reshape(-1, 2)[:, 1].any()


class Converter:
    """A buck converter with a filter, whose switch changes A and B. Its PHV is exact."""

    PERIOD, DUTY = 1e-5, 0.4
    omega = 2 * np.pi / PERIOD

    def __init__(self, stiff):
        off = np.array([[-0.02, -1, 0, 0], [1, -5, 5, 0], [0, 5, -5.5, 0], [0, 0, 0, -50]])
        on, b = off.copy(), np.eye(4)[0]
        on[0, 0] = -0.08
        self.B = [b, 0 * b]
        if stiff:  # the switch node is a state, and the supply reaches it all the time
            off[0, 0], off[0, 3], off[3, 0], off[3, 3] = -0.02, 1, -1, -1e3
            on, self.B = off.copy(), [12.5 * np.eye(4)[3]] * 2
            on[3, 3] = -12.5
        self.E, self.A, self.C = np.diag([22e-6, 47e-6, 1e-4, 1e-9]), [on, off], np.eye(4)[2]

    def system(self):
        def on(t):
            return float(t % self.PERIOD < self.DUTY * self.PERIOD)

        A, B = ([off, (high - off, on)] for high, off in (self.A, self.B))
        return lf.LTPSystem(A, B, self.C, self.E, period=self.PERIOD)

    def phv(self, nu, harmonics):
        """In each piece, x exp(-iνt) is a constant and a sum of exponentials."""
        edges, pieces = self.PERIOD * np.array([0, self.DUTY, 1]), []
        F, g = np.eye(4), np.zeros(4)
        for A, b, length in zip(self.A, self.B, np.diff(edges), strict=True):
            rates, V = linalg.eig(np.linalg.solve(self.E, A))
            rest, rates = np.linalg.solve(1j * nu * self.E - A, b), rates - 1j * nu
            step = V * np.exp(rates * length) @ np.linalg.inv(V)
            pieces.append((rates, V, rest, step, length))
            F, g = step @ F, step @ (g - rest) + rest
        x, total = np.linalg.solve(np.eye(4) - F, g), 0
        turns = -1j * self.omega * np.arange(-harmonics, harmonics + 1)
        for (rates, V, rest, step, length), start in zip(pieces, edges, strict=False):
            weights = np.r_[self.C @ V * np.linalg.solve(V, x - rest), self.C @ rest]
            z = (np.r_[rates, 0] + turns[:, None]) * length + 1e-30
            total = total + np.exp(turns * start) * (np.expm1(z) / z @ weights) * length
            x = step @ (x - rest) + rest
        return total[:, None] / self.PERIOD

    def error(self, model, sidebands, band=np.inf):
        nu = np.add.outer(self.omega * np.asarray(sidebands), np.linspace(-3e4, 3e4, 41)).ravel()
        nu = nu[abs(nu) <= band]
        H = int(max(sidebands)) + 20
        true = np.array([self.phv(x, H) for x in nu])
        return highest(true - model.phv(1j * nu, H)[..., 0]) / highest(true)


@pytest.mark.parametrize("stiff", [False, True])
def test_a_converter_is_right_on_its_far_sidebands(stiff):
    converter = Converter(stiff)
    model = lf.reduce(converter.system(), error=3e-3)
    cut = model.B.shape[-1] // 2
    assert model.order <= 3
    assert model.R is not None
    true = converter.error(model, [0, 1, 2, 49, cut + 1, cut + 2, cut + 3])
    assert_measured(true, model, 3e-3)


def test_a_converter_needs_few_harmonics_in_a_band():
    converter = Converter(stiff=False)
    model = lf.reduce(converter.system(), error=1e-4, max_frequency=3e4)
    assert model.fourier_depth < 20
    assert converter.error(model, [0], 3e4) <= 1e-4


@pytest.mark.mpi
@pytest.mark.parametrize("swing", [0.0, 0.05])
def test_a_band_leaves_out_the_modes_above_it(swing):
    judge = oscillators([1.0, 12.3, 19.1, 26.3], zeta=1e-2, swing=swing)
    judge.frequencies = judge.frequencies[judge.frequencies <= 2]
    model = lf.reduce(judge.system(), error=1e-4, max_frequency=2.0)
    assert model.order == 2
    assert_measured(judge.error(model), model, 1e-4)


def test_an_unstable_mode_above_the_band_is_not_kept():
    A = linalg.block_diag([[-0.01, 1], [-1, -0.01]], [[0.1, 500], [-500, 0.1]])
    system = lf.LTPSystem(A, np.ones(4), np.ones(4))
    assert lf.reduce(system, error=1e-3).exponents.real.max() > 0
    model = lf.reduce(system, error=1e-3, max_frequency=3.0)
    s = 1j * np.linspace(0, 3, 31)
    true = np.array([np.linalg.solve(z * np.eye(4) - A, np.ones(4)).sum() for z in s])
    assert model.exponents.real.max() < 0
    assert abs(model.phv(s).ravel() - true).max() <= 1e-3 * abs(true).max()


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, "high"])
def test_a_bad_band_is_named(ringing, bad):
    with pytest.raises(lf.InputError, match="max_frequency"):
        lf.reduce(ringing.system(), 2, max_frequency=bad)


def test_a_plugin_that_knows_its_own_matrices_is_not_rescaled():
    n, handed = 500, []
    units = sparse.diags(np.geomspace(1, 1e6, n))
    chain = sparse.diags([1.0, -2.001, 1.0], [-1, 0, 1], (n, n))
    A, E = (units @ chain @ units).tocsc(), (units @ units).tocsc()

    class OwnFactors:
        def spatial(self, shift, rows, comm):
            matrix = (shift * E - A).astype(complex)
            handed.append(abs(rows - matrix).max() / abs(matrix).max())
            factor = splu(matrix)
            return lambda block, adjoint: factor.solve(block + 0j, "H" if adjoint else "N")

    B, C = units @ np.eye(n)[:, [100]], np.eye(n)[[120]] @ units
    model = lf.reduce(lf.LTPSystem(A, B, C, E), error=1e-4, solver=OwnFactors())
    assert max(handed) < 1e-12
    assert Judge({0: A}, {0: B}, {0: C}, np.geomspace(1e-5, 10, 30), E={0: E}).error(model) <= 1e-4


@pytest.mark.mpi
def test_a_projected_structure_with_an_unstable_mode_rebuilds_its_state():
    n, t = 60, np.linspace(0, 40, 5)
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).toarray()
    K, b, c = 1e4 * K @ K, np.eye(n)[17], np.eye(n)[26]
    slowest, pulse = np.sqrt(linalg.eigvalsh(K)[0]), 0.2 * linalg.sqrtm(K).real
    damping, pulse, omega = 0.02 * slowest * np.eye(n) + 0.01 * K, slowest * pulse, 2 * slowest
    stiffness = [K, (pulse, lambda time: np.cos(omega * time))]
    system = lf.LTPSystem.second_order(np.eye(n), damping, stiffness, b, c, omega=omega)
    model = lf.reduce(system, error=1e-3, keep_bases=True)
    assert model.order < 20
    assert (model.exponents.real > 0).sum() == 1

    # The sine modes of K decouple into damped Mathieu equations.
    squares, shapes = linalg.eigh(K)
    squares, shapes = squares[:8], shapes[:, :8]

    def slope(time, x):
        force = squares + 0.2 * slowest * np.sqrt(squares) * np.cos(omega * time)
        return np.r_[x[8:], -force * x[:8] - (0.02 * slowest + 0.01 * squares) * x[8:]]

    x = solve_ivp(slope, (0, 40), np.eye(16)[0], "DOP853", t, rtol=1e-10, atol=1e-12).y
    y = model.simulate(0.0, t, x0=np.r_[shapes[:, 0], np.zeros(n)])[:, 0]
    np.testing.assert_allclose(y, c @ shapes @ x[:8], atol=1e-3 * abs(y).max())
