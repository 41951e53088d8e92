"""Sweeps, responses, solvers and failures on the projection route."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from beams import Modal, cantilever, distances, harmonic_response, kinds, on_springs
from built import system_of, uneven
from scipy.sparse.linalg import splu, spsolve

import ltpfloq as lf
from ltpfloq.engines import memory
from ltpfloq.errors import MemoryLimitError
from ltpfloq.routes.projection import basis
from ltpfloq.routes.projection.preconditioners import Preconditioners

STABLE = cantilever(omega=235.0)
POINTS = np.array([0, 3 + 90j, 600j])


def assert_response(system, beam, error):
    true = np.array([harmonic_response(beam, s, 2) for s in POINTS])
    assert abs(system.phv(POINTS, 2)[..., 0, 0] - true).max() <= error * abs(true).max()


def assert_simulation(system, beam):
    times, nothing = np.linspace(0, 0.04, 9), np.zeros(len(beam.b))
    true = Modal(beam).outputs(120.0, times, nothing, nothing)
    found = system.simulate(lambda t: np.sin(120 * t), times)[:, 0]
    np.testing.assert_allclose(found, true, 0, 1e-5 * abs(true).max())


@pytest.mark.mpi
def test_a_sweep_of_frequency_and_load_reuses_the_basis():
    def beam(value):
        return cantilever(omega=value[0], swing=value[1])

    values = [(175.0, 1e3), (181.0, 1e3), (190.0, 800.0), (200.0, 500.0)]
    found = lf.sweep(lambda value: system_of(beam(value)), values, 1, which="rightmost")
    assert found.complete.all()
    assert found.solves[1:].sum() <= found.solves[0] / 4
    true = [Modal(beam(value)).exponents()[0].real for value in values]
    np.testing.assert_allclose(np.nanmax(found.exponents.real, axis=1), true, 0, 1e-5)
    assert found.verdicts == ["unstable" if rate > 0 else "stable" for rate in true]


def test_a_sweep_sees_a_support_soften():
    values = [1e30, 1e5]
    options = {"which": "rightmost", "max_frequency": 5e3}
    found = lf.sweep(lambda k: system_of(on_springs(k, False)), values, 2, **options)
    row = found.exponents[1][np.isfinite(found.exponents[1])]
    assert distances(row, Modal(on_springs(1e5, False)).exponents(), 181.0).max() < 1e-4


@pytest.mark.parametrize("kind", ["free", "follower", "varying mass", "gyroscopic"])
def test_the_frequency_response(kind):
    beam = kinds()[kind]
    points = POINTS + 5
    true = np.array([harmonic_response(beam, s, 2) for s in points])
    found = system_of(beam).phv(points, 2)[..., 0, 0]
    np.testing.assert_allclose(found, true, 0, 1e-6 * abs(true).max())


@pytest.mark.parametrize("stiffness", [1e18, 1e30])
def test_the_responses_on_penalty_springs(stiffness):
    system = system_of(replace(on_springs(stiffness, False), omega=235.0))
    assert_response(system, STABLE, 1e-6)
    assert_simulation(system, STABLE)


@pytest.mark.mpi
def test_a_simulation_from_a_state():
    times, bent = np.linspace(0, 0.04, 9), spsolve(STABLE.K[0].tocsc(), STABLE.b)
    speed = 200 * spsolve(STABLE.K[0].tocsc(), STABLE.c)
    true = Modal(STABLE).outputs(120.0, times, bent, speed)
    found = system_of(STABLE).simulate(lambda t: np.sin(120 * t), times, x0=np.r_[bent, speed])
    np.testing.assert_allclose(found[:, 0], true, 0, 1e-5 * abs(true).max())


def test_the_norms_of_a_structure_at_rest():
    beam = replace(STABLE, K=STABLE.K[:1])
    modal = Modal(beam, 100)
    A = modal.matrix(0.0, 0.0)
    A, b = A[:-2, :-2], A[:-2, -2]
    c = np.r_[beam.c @ modal.shapes / modal.speeds, np.zeros(100)]
    h2 = np.sqrt(c @ la.solve_continuous_lyapunov(A, -np.outer(b, b)) @ c)
    peak = max(abs(harmonic_response(beam, 1j * w, 0, 0)[0]) for w in np.linspace(90.7, 90.9, 41))
    assert lf.h2_norm(system_of(beam)) == pytest.approx(h2, 1e-5)
    assert lf.hinf_norm(system_of(beam)) == pytest.approx(peak, 1e-4)


def test_the_h2_norm_under_modulation():
    modal, steps = Modal(STABLE, 8), 64
    times = np.linspace(0, 2 * np.pi / STABLE.omega, steps + 1)
    b = modal.matrix(0.0, 0.0)[:-2, -2]
    c = np.r_[STABLE.c @ modal.shapes / modal.speeds, 0 * modal.speeds]
    flows = [modal.flow(t, t + times[1], 1) for t in times[:-1]]

    def covariances(P):
        """By the trapezoid rule, which suits an impulse response that starts from zero."""
        found = [P]
        for F in flows:
            found.append(F @ (found[-1] + times[1] * np.outer(b, b)) @ F.T)
        return found

    period_map = np.linalg.multi_dot(flows[::-1])
    start = la.solve_discrete_lyapunov(period_map, covariances(0 * period_map)[-1])
    true = np.sqrt(np.mean([c @ P @ c for P in covariances(start)[1:]]))
    assert lf.h2_norm(system_of(STABLE), tol=1e-5) == pytest.approx(true, 1e-4)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_a_rank_may_own_no_rows_of_a_structure(petsc):
    system = lf.LTPSystem.second_order(*STABLE.arguments(partial(uneven, petsc)), omega=235.0)
    true = Modal(STABLE).exponents()
    for search in (lf.rightmost_modes, lf.dominant_modes):
        modes = search(system, 2)
        assert (modes.route, modes.complete) == ("projection", True)
        np.testing.assert_allclose(modes.exponents.real, true.real[:2], 1e-5)
        assert modes.P(0.0).shape == modes.Q(0.0).shape == (len(system.rows), 2)
    assert_response(system, STABLE, 1e-6)
    assert_simulation(system, STABLE)
    assert_response(lf.reduce(system, error=1e-3), STABLE, 1e-2)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_a_rank_may_own_no_rows_of_a_flow(petsc):
    n = 800
    A = (n + 1) ** 2 / np.pi**2 * sp.diags([1.0, -2, 1], [-1, 0, 1], (n, n))
    port = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) * np.sqrt(2 / (n + 1))
    rate = port @ A @ port
    system = lf.LTPSystem([uneven(petsc, A), (uneven(petsc, A / 4), np.cos)], port, port, omega=1.0)
    for search in (lf.rightmost_modes, lf.dominant_modes):
        np.testing.assert_allclose(search(system, 1, method="projection").exponents, [rate], 1e-8)
    times = np.linspace(0, 2, 5)
    found = system.simulate(lambda t: 0.0, times, x0=port)[:, 0]
    np.testing.assert_allclose(found, np.exp(rate * (times + np.sin(times) / 4)), 1e-6)


class Factors:
    """A plug-in that knows only the stiffness, and has never heard of scaling."""

    def __init__(self):
        self.matrices = []

    def stiffness(self, rows, comm):
        self.matrices.append(rows.copy())
        factors = splu(rows.tocsc())
        return lambda block, adjoint: factors.solve(block, "H" if adjoint else "N")


def test_a_plug_in_gets_the_stiffness_as_it_was_given():
    plugin = Factors()
    modes = lf.rightmost_modes(system_of(STABLE), 2, solver=plugin)
    assert modes.route == "projection"
    np.testing.assert_allclose(modes.exponents.real, Modal(STABLE).exponents().real[:2], 1e-5)
    assert_response(lf.reduce(system_of(STABLE), error=1e-3, solver=plugin), STABLE, 1e-2)
    assert plugin.matrices
    for rows in plugin.matrices:
        np.testing.assert_allclose(rows.diagonal(), STABLE.K[0].diagonal(), 1e-3)


@pytest.mark.mpi
def test_multigrid_serves_a_structure(petsc):
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (20, 20))
    K, rates = sp.kronsum(line, 1.3 * line), la.eigvalsh(line.toarray())
    squares = np.sort(np.add.outer(rates, 1.3 * rates).ravel())[:2]
    # Away from the tongues, a mode decays as its own damping says.
    system = lf.LTPSystem.second_order(None, 0.1 * K, [K, (0.02 * K, np.cos)], omega=1.0)
    modes = lf.rightmost_modes(system, 4, solver="gamg")
    assert (modes.route, modes.complete) == ("projection", True)
    np.testing.assert_allclose(modes.exponents.real, np.repeat(-0.05 * squares, 2), 1e-6)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_a_full_memory_raises_with_the_modes_that_have_converged(monkeypatch):
    beam, sizes = kinds()["dashpot"], []

    def watched(team, nbytes, what, advice):
        sizes.append(what)
        if len(sizes) == last:
            memory.require_memory(team, np.inf if team.rank == team.size - 1 else 0, what, advice)

    monkeypatch.setattr(basis, "require_memory", watched)
    monkeypatch.setattr(memory, "_available_here", lambda _: 2.0**30)
    last = 0
    whole = lf.dominant_modes(system_of(beam), 6)
    for last in (len(sizes), 1):
        sizes.clear()
        with pytest.raises(MemoryLimitError, match=r"a basis of \d+ vectors .* ask for") as raised:
            lf.dominant_modes(system_of(beam), 6)
        kept = raised.value.modes
        assert bool(len(kept)) == (last > 1)
        assert (kept.residuals <= 1e-8).all()
        assert (distances(kept.exponents, whole.exponents, beam.omega) < 1e-5).all()


@pytest.mark.mpi
def test_the_iteration_limit_raises_on_every_rank():
    with pytest.raises(lf.ConvergenceError, match="iteration limit") as raised:
        lf.dominant_modes(system_of(STABLE), 4, method="projection", max_iterations=2)
    assert not raised.value.modes.complete


@pytest.mark.mpi
def test_a_useless_preconditioner_raises_on_every_rank(monkeypatch):
    monkeypatch.setattr(Preconditioners, "apply", lambda _, __, block, *___: np.ones_like(block))
    with pytest.raises(lf.ConvergenceError):
        lf.rightmost_modes(system_of(STABLE), 2, method="projection")
