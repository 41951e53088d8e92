"""The port-isolated modal model of Theorem 2."""

import numpy as np
import pytest
from response_truth import assert_close, hill_phv, integrated_states, plain_states
from scipy import linalg

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.reduction.modal import modal_model


@pytest.fixture(scope="module")
def paper_model():
    system = lf.models.paper(1000)
    return modal_model(system._core, lf.dominant_modes(system, count=10, shifts=[-0.1]))


def paper_extension(s, n):
    """H_ext of the first n states, in closed form: the ports alternate between 1 ∓ sin t and 1."""
    sine, one = np.array([0.5j, 0, -0.5j]), np.array([0, 1, 0])
    even = (np.arange(n) % 2 == 0)[:, None]
    b, c = one - even * sine, one + ~even * sine
    return c.conj().T @ (b / (s - ref.paper_exponents()[:n, None]))


def test_the_papers_model_has_the_listed_error(paper_model):
    assert (paper_model.order, paper_model.fourier_depth) == (10, 1)
    points = 1j * np.r_[0, np.logspace(-6, 7, 60)]
    full = np.array([paper_extension(s, 1000) for s in points])
    peak, error = (
        np.linalg.norm(H, 2, axis=(1, 2)).max() for H in (full, full - paper_model.H_ext(points))
    )
    assert peak == pytest.approx(ref.PAPER["hinf_ext"], rel=1e-7)
    assert error / peak == pytest.approx(ref.PAPER["ten_mode_error"], rel=1e-3)


def test_the_papers_model_has_the_listed_output(paper_model):
    y = paper_model.simulate(lambda t: np.exp(-t), [0, *ref.PAPER["times"]])
    np.testing.assert_allclose(y[1:, 0], ref.PAPER["ten_mode_output"], rtol=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("real", [True, False])
def test_all_the_modes_give_the_system_itself(real, shared_tmp):
    made = ref.manufactured(5, 5, inputs=2, outputs=2, mass=True, real=real)
    plain, system = made.plain, made.system()
    model = modal_model(system._core, lf.all_modes(system), keep_bases=True)
    assert (model.order, model.real, np.isrealobj(model.R)) == (5, real, real)
    assert model.own_exponents.all()
    assert_close(model.phv(0.5j, harmonics=3), hill_phv(plain, 0.5j, 3), 1e-7)

    t, x0 = np.array([0.3, 0.8, 1.0]), np.arange(5.0)

    def u(time):
        return [np.cos(time), 1.0]

    x = plain_states(plain, u, t, x0)
    assert_close(model.simulate(u, t, x0=x0), x @ plain.C.T, 1e-7)
    np.testing.assert_allclose(model.states(u, t, x0=x0[system.rows]), x[:, system.rows], atol=1e-6)
    model.save(shared_tmp / "model.npz")
    assert_close(lf.load(shared_tmp / "model.npz").states(u, t, x0=x0), x, 1e-7)


@pytest.mark.mpi
def test_bases_that_cannot_be_saved_fail_on_every_rank(shared_tmp):
    system = ref.zhou_hagiwara()
    model = modal_model(system._core, lf.all_modes(system), keep_bases=True)
    with pytest.raises(lf.InputError, match=r"cannot write .*missing.model\.npz"):
        model.save(shared_tmp / "missing" / "model.npz")


def rotating(R, turn):
    """A(t) with x = exp(turn J t) z and z' = R z; its period is 1 if turn is a multiple of π."""
    J = linalg.block_diag(*[[[0, turn], [-turn, 0]]] * (len(R) // 2))
    return lambda t: J + linalg.expm(J * t) @ R @ linalg.expm(-J * t)


@pytest.mark.parametrize(
    ("R", "turn", "doubled"),
    [
        (np.diag([0.5, -1.0]), np.pi, True),
        (np.array([[-1.0, 1], [0, -1]]), np.pi, True),
        (np.array([[-1.0, 1], [0, -1]]), 2 * np.pi, False),
        (-np.eye(2), np.pi, None),
        (linalg.block_diag(np.diag([-1.0, -2]), [[-0.5, 1], [-1, -0.7]]), np.pi, True),
    ],
    ids=["negative multipliers", "defective negative", "defective", "repeated", "with a pair"],
)
def test_awkward_real_systems_give_real_models(R, turn, doubled):
    A, n = rotating(R, turn), len(R)
    B, C, x0 = np.arange(1.0, n + 1)[:, None], np.ones((1, n)), np.ones(n)
    system = lf.LTPSystem(A, B, C, D=np.ones((1, 1)), period=1.0)
    model = modal_model(system._core, lf.all_modes(system), keep_bases=True)
    assert (model.order, model.real, model.period) == (n, True, 1.0)
    assert doubled in (None, model.doubled)
    t = np.array([0.2, 1.5, 2.9])
    x = integrated_states(A, lambda _: B, np.cos, t, x0).real
    assert_close(model.simulate(np.cos, t, x0=x0), x @ C.T + np.cos(t)[:, None], 1e-6)
    assert_close(model.states(np.cos, t, x0=x0), x, 1e-6)
    assert_close(model.htf(1 + 1j, harmonics=2), system.htf(1 + 1j, harmonics=2), 1e-6)


def test_the_algebraic_part_is_kept_as_a_feedthrough(engine):
    A, E = np.array([[-1.0, 1], [1, -2]]), np.diag([1.0, 0])
    system = lf.LTPSystem(A, np.ones(2), np.ones(2), E, engine=engine)
    model = modal_model(system._core, lf.all_modes(system))
    assert (model.order, model.unbounded) == (1, False)
    assert model.phv(2j).item() == pytest.approx(
        np.linalg.solve(2j * E - A, np.ones(2)).sum(), 1e-8
    )


def test_an_unbounded_response_is_reported():
    system = lf.LTPSystem(np.eye(2), [0.0, 1], [1.0, 0], np.eye(2, k=1))
    with pytest.warns(lf.AccuracyWarning, match="without bound"):
        model = modal_model(system._core, [])
    assert model.unbounded
    assert model.simulate(np.sin, [0, 1]).tolist() == [[0], [0]]


@pytest.fixture(scope="module")
def stirred():
    system = lf.models.stirred(8)
    model = lf.reduce(system, order=6)
    peak = np.linalg.norm(hill_phv(ref.stirred_matrices(8), 0.0, 8, N=12))
    return system, model, model.error_estimate * peak, lf.hinf_norm(system - model, tol=1e-2)


TIMES = np.linspace(0, 12, 241)
INPUTS = {
    "step": np.ones(len(TIMES)),
    "chirp": np.sin(0.5 * TIMES**2),
    "noise": np.random.default_rng(0).normal(size=len(TIMES)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INPUTS)
def test_simulations_agree_as_the_estimate_says(stirred, name):
    system, model, estimate, bound = stirred
    u = INPUTS[name]
    error = system.simulate(u, TIMES, tol=1e-7) - model.simulate(u, TIMES)
    ratio = np.linalg.norm(error) / np.linalg.norm(u)
    assert ratio <= bound
    assert estimate / 30 <= ratio <= 2 * estimate
    assert 0.9 * estimate <= bound <= 3 * estimate


@pytest.mark.mpi
def test_a_whole_second_order_state_is_q_and_then_its_rate(shared_tmp):
    frequencies, x0, t = np.array([1.0, 2, 3]), np.array([1.0, 2, 3, 0, 0, 0]), np.array([0, 0.7])
    system = lf.LTPSystem.second_order(None, None, np.diag(frequencies**2), np.ones(3), np.ones(3))
    modal_model(system._core, lf.all_modes(system), keep_bases=True).save(shared_tmp / "model.npz")
    q = x0[:3] * np.cos(np.outer(t, frequencies))
    assert_close(system.simulate(0.0, t, x0=x0)[:, 0], q.sum(axis=1), 1e-6)
    assert_close(lf.load(shared_tmp / "model.npz").states(0.0, t, x0=x0)[:, :3], q, 1e-8)
