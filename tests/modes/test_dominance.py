"""The measures of dominance against their definitions as integrals."""

import numpy as np
import pytest
from scipy import integrate, linalg

from ltpfloq.modes.dominance import port_dominance
from ltpfloq.system import harmonics

OMEGA = 1.7


def random_ports(r):
    generator = np.random.default_rng(r)
    shapes = (r, 2, 5), (3, r, 5)
    return [generator.normal(size=shape) + 1j * generator.normal(size=shape) for shape in shapes]


@pytest.mark.parametrize(
    "R", [[[-0.7 + 2j]], [[0.7 + 2j]], [[-1, 3], [0, -1]], [[0.9 + 1j, 2], [0, 0.9 + 1j]]]
)
def test_energy_is_the_h2_norm_of_the_mode(R):
    R = np.array(R, complex)
    inputs, outputs = random_ports(len(R))
    times = 2 * np.pi / OMEGA * np.arange(16) / 16
    b = harmonics.evaluate(inputs, OMEGA, times)

    def kernel(lag):
        lag *= -np.sign(R[0, 0].real)
        c = harmonics.evaluate(outputs, OMEGA, times + lag)
        return (abs(np.einsum("oit,ij,jut->out", c, linalg.expm(lag * R), b)) ** 2).sum() / 16

    expected = np.sqrt(2 * integrate.quad(kernel, 0, 25, limit=200)[0] / abs(R[0, 0].real))
    assert port_dominance(R, inputs, outputs, OMEGA, "energy") == pytest.approx(expected, rel=1e-7)


def test_hext_and_phv_are_the_published_formulas():
    inputs, outputs = random_ports(1)
    R, seen = np.array([[-0.7 + 2j]]), linalg.norm(outputs) / 0.7
    hext, phv = (port_dominance(R, inputs, outputs, OMEGA, name) for name in ("hext", "phv"))
    assert hext == pytest.approx(seen * linalg.norm(inputs))
    assert phv == pytest.approx(seen * linalg.norm(inputs[0], axis=0).max())


def test_energy_survives_ports_that_peak_at_different_times():
    # x' = -a (1 + cos(t) / 2) x + u has ports exp(∓ a sin(t) / 2), which span ten decades.
    a, t = 24.0, 2 * np.pi * np.arange(256) / 256
    inputs, outputs = (
        harmonics.from_samples(np.exp(sign * a * np.sin(t) / 2), 45)[None, None] for sign in (1, -1)
    )

    def kernel(lag):
        return np.exp(-2 * a * (lag + (np.sin(t + lag) - np.sin(t)) / 2)).mean()

    expected = np.sqrt(2 * integrate.quad(kernel, 0, 3)[0] / a)
    found = port_dominance(np.array([[-a + 0j]]), inputs, outputs, 1.0, "energy")
    assert found == pytest.approx(expected, rel=1e-5)
