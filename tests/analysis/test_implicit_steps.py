"""Responses of systems that grow within the period, and whose stiff states are modulated."""

import numpy as np
import pytest
from scipy import integrate, special

import ltpfloq as lf
from ltpfloq.dense.cycle import Cycle

RATES = np.array([1.0, 0.3, 0.6, 2.0, 5.0, 9.0, 3000.0, 5000.0])


def mixed_system(depth, seen, complex_=False):
    """z' = (-RATES + depths cos t) z + u, y = seen z, in other states and equations."""
    depths = np.array([depth, 0, 1, -2, 0, 3, 2400, -4000])
    rng = np.random.default_rng(0)
    P, Q = (
        np.linalg.qr(rng.standard_normal((8, 8)) + (1j * rng.random((8, 8)) if complex_ else 0))[0]
        for _ in range(2)
    )
    swing = P * depths / 2 @ Q
    A = {0: -P * RATES @ Q, 1: swing, -1: swing}
    return lf.LTPSystem(A, P @ np.ones((8, 1)), seen[None] @ Q, E=P @ Q, omega=1.0), depths


def mean_response(s, rate, depth):
    """g_0 of one z, since the mean over t of its kernel is a Bessel function."""

    def kernel(lag):
        x = abs(2 * depth * np.sin(lag / 2))
        return special.i0e(x) * np.exp(x - (rate + s) * lag)

    stop = min(2 * np.pi, 200 / rate)
    return integrate.fixed_quad(kernel, 0, stop, n=400)[0] / -np.expm1(-2 * np.pi * (rate + s))


@pytest.mark.mpi
@pytest.mark.parametrize("complex_", [False, True])
def test_the_phv(complex_):
    system, depths = mixed_system(5.0, np.ones(8), complex_)
    points = np.array([0.3j, 1.5 - 4j, -0.2 + 11j])
    expected = [sum(mean_response(s, *z) for z in zip(RATES, depths, strict=True)) for s in points]
    assert system.phv(points).ravel() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("kind", ["smooth", "samples"])
def test_a_simulation(kind):
    system, depths = mixed_system(5.0, np.ones(8))
    t = np.linspace(0.4, 55, 23)
    samples = np.sin(0.7 * t)

    def u(time):
        return np.sin(0.7 * time) if kind == "smooth" else np.interp(time, t, samples)

    def slope(time, z):
        return (depths * np.cos(time) - RATES) * z + u(time)

    z = integrate.odeint(slope, np.zeros(8), t, tfirst=True, rtol=1e-12, atol=1e-13, mxstep=10**5)
    found = system.simulate(u if kind == "smooth" else samples, t, tol=1e-8)[:, 0]
    assert np.abs(found - np.sum(z, axis=1)).max() < 1e-7 * np.abs(found).max()


def test_the_norms():
    # The output sees one z, whose kernel is exp(5 (sin t - sin τ) - (t - τ)).
    system, t = mixed_system(5.0, np.eye(8)[0])[0], np.arange(400) * (2 * np.pi / 400)
    assert lf.h2_norm(system) == pytest.approx(np.sqrt(mean_response(0, 2, 10)), rel=1e-6)
    lags = (t[:, None] - t) % (2 * np.pi)
    kernel = np.exp(5 * (np.sin(t)[:, None] - np.sin(t)) - lags) / -np.expm1(-2 * np.pi)
    np.fill_diagonal(kernel, 0.5 / np.tanh(np.pi))  # the middle of its jump
    assert lf.hinf_norm(system) == pytest.approx(np.linalg.norm(kernel, 2) * t[1], rel=1e-6)


def test_amplified_rounding_is_reported():
    # The output does not see the state that grows by twelve decades, but sees its rounding.
    system, _ = mixed_system(16.0, np.eye(8)[1])
    with pytest.warns(lf.AccuracyWarning, match="accurate only to about"):
        system.phv(0.3j)
    with pytest.warns(lf.AccuracyWarning, match="accurate only to about"):
        system.simulate(1.0, np.linspace(0, 20, 30))


def test_a_cycle_may_decay_before_it_grows():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    steps = [Q * [gain, 0.99, 0.9] @ Q.T for gain in [0.1] * 10 + [9.0] * 10]
    forcing = np.zeros((20, 3, 1))
    forcing[-1] = 1
    x = Cycle(steps).solve(np.array([1j]), forcing)
    assert np.abs(steps @ x[:-1] + forcing - x[1:]).max() < 1e-13 * np.abs(x).max()
