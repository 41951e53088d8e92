"""The projection route on structures of every kind, against their modal truth."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from beams import Modal, cantilever, distances, entry, free, kinds, matrices, on_springs
from built import system_of

import ltpfloq as lf

PARALLEL = {"rayleigh", "follower", "varying mass"}
# The truth's own error, as a share of ω; it has few shapes and steps.
TRUTH = 1e-5


def assert_leading(modes, beam):
    true = Modal(beam).exponents()
    assert (modes.route, modes.complete) == ("projection", True)
    assert distances(modes.exponents, true, beam.omega).max() < TRUTH * beam.omega
    np.testing.assert_allclose(modes.exponents.real, true.real[: len(modes)], 0, TRUTH * beam.omega)
    assert modes.verdict == ("unstable" if true[0].real > 0 else "stable")
    assert modes.residuals.max() <= 1e-8


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.mpi] * (kind in PARALLEL)) for kind in kinds()]
)
def test_the_rightmost_modes(kind):
    beam = kinds()[kind]
    modes = lf.rightmost_modes(system_of(beam), 4)
    assert len(modes) >= 4
    assert_leading(modes, beam)


@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("stiffness", [1e14, 1e18, pytest.param(1e30, marks=pytest.mark.mpi)])
def test_penalty_springs_act_as_a_clamp(stiffness, damped):
    # Nothing bounds the decay of the modes that ring on undamped springs, so a band is given.
    system, band = system_of(on_springs(stiffness, damped)), None if damped else 5e3
    assert_leading(lf.rightmost_modes(system, 4, max_frequency=band), cantilever())


def test_a_dashpot_alone_leaves_the_band_open_until_one_is_given():
    beam = replace(cantilever(), D=(5 * entry(100, -2, -2),))
    with pytest.warns(lf.AccuracyWarning, match="max_frequency"):
        unlimited = lf.rightmost_modes(system_of(beam), 3)
    assert not unlimited.complete
    assert 1e3 < unlimited.max_frequency < np.inf
    modes = lf.rightmost_modes(system_of(beam), 3, max_frequency=1e3)
    assert (modes.complete, modes.max_frequency, modes.verdict) == (True, 1e3, "unstable")
    assert abs(modes.exponents.imag).max() <= 1e3
    assert distances(modes.exponents, Modal(beam).exponents(), beam.omega).max() < 1e-4


@pytest.mark.parametrize("elements", [10, 40])
def test_the_bending_modes_of_a_free_beam_follow_its_rigid_motions(elements):
    M, K, _ = matrices(elements)
    tip = free(elements).b
    modes = lf.dominant_modes(lf.LTPSystem.second_order(M, 2 * M + 1e-5 * K, K, tip, tip), 8)
    squares = la.eigh(K.toarray(), M.toarray(), eigvals_only=True)[2:4]
    decays = 1 + 0.5e-5 * squares
    bending = -decays + 1j * np.sqrt(squares - decays**2)
    assert modes.complete
    assert modes.errors.max() < 0.1
    assert abs(modes.exponents[0]) <= modes.errors[0]
    for exponent in (-2, *bending):
        assert abs(modes.exponents - exponent).min() < 1e-5 * max(abs(exponent), 100)
