"""Stiff systems whose directions turn, so that neither the mean nor a frozen A(t) shows a mode."""

import numpy as np
import pytest
from mode_routes import without
from scipy import linalg

import ltpfloq as lf
from reference_systems.turning import shear, stiff_direction, turning


@pytest.fixture(autouse=True)
def sparse_only():
    with without("dense", "projection"):
        yield


def assert_leading(block, growth, slow, engine=None):
    modes = lf.rightmost_modes(
        lf.LTPSystem(turning(block, growth, slow), omega=2.0, engine=engine), 2
    )
    expected = sorted([growth, *linalg.eigvals(slow).real], reverse=True)
    np.testing.assert_allclose(modes.exponents.real, expected[: len(modes)], atol=1e-5)
    assert (modes.verdict, modes.complete) == ("unstable" if growth > 0 else "stable", True)


DIFFUSION = np.diag(-0.1 * np.arange(1, 9) ** 2)
RINGING = linalg.block_diag(*([[-0.1 * k, 3.7 * k], [-3.7 * k, -0.1 * k]] for k in (1, 2, 3)))


@pytest.mark.mpi
@pytest.mark.parametrize("block", [stiff_direction(3000.0), shear(800.0)], ids=["stiff", "shear"])
def test_a_slow_unstable_mode_beside_a_stiff_direction_that_turns(engine, block):
    assert_leading(block, 0.5, DIFFUSION, engine)


@pytest.mark.parametrize("slow", [DIFFUSION, RINGING], ids=["diffusion", "ringing"])
@pytest.mark.parametrize("make", [stiff_direction, shear])
@pytest.mark.parametrize(("size", "growth"), [(130.0, 0.06), (2600.0, 2.0), (400.0, -5.0)])
def test_whatever_the_stiffness_and_the_steps(make, size, growth, slow):
    assert_leading(make(size), growth, slow)


def test_growth_far_beyond_what_the_steps_resolve():
    assert_leading(shear(1e4), 40.0, DIFFUSION)
