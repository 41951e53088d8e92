"""Polishing rough eigenfunctions."""

import numpy as np
import pytest
from scipy import special

import ltpfloq as lf
from ltpfloq.engines.selection import select_engine
from ltpfloq.modes.refinement import refine
from ltpfloq.system import harmonics


def refined(R, columns, engine, branch=0, **options):
    """Polish noisy unit vectors as modes of x' = (R + 2 cos t) x, whose exponents are R's."""
    core = lf.LTPSystem([R, (2 * np.eye(len(R)), np.cos)], omega=1.0, engine=engine)._core
    layout = core.layout
    start = np.eye(len(R))[layout.start : layout.stop, columns] + 0.02 * layout.random(len(columns))
    right, left = (
        harmonics.shifted(start.T[..., None] * waveform(sign, 2), branch) for sign in (1, -1)
    )
    with select_engine(core) as chosen:
        return refine(core, chosen, right, left, 1e-10, **options)


def waveform(sign, N):
    """The harmonics of exp(±2 sin t)."""
    k = np.arange(-N, N + 1)
    return special.iv(k, 2.0) * (-sign * 1j) ** k


@pytest.mark.mpi
def test_a_rough_mode_is_centred_and_gets_its_harmonics(engine):
    block = refined(-np.diag([1.0, 3, 6, 10, 15]), [1], engine, branch=3)
    assert block.exponent == pytest.approx(-3, abs=1e-10)
    assert block.residual <= 1e-10
    assert block.harmonics > 10


def test_a_jordan_block_is_polished_as_a_whole(engine):
    R = -np.diag([1.0, 1, 6, 10, 15]) + np.diag([1.0, 0, 0, 0], 1)
    block = refined(R, [0, 1], engine)
    assert block.residual <= 1e-10
    assert block.exponent == pytest.approx(-1, abs=1e-9)
    assert abs(block.R[0, 1]) == pytest.approx(1, rel=1e-4)


def test_a_fixed_depth_gives_the_best_block_and_says_what_is_beyond(engine):
    block = refined(-np.diag([1.0, 3, 6, 10, 15]), [0], engine, harmonics=6)
    assert block.harmonics == 6
    assert block.outside == pytest.approx(block.residual, rel=1e-3)
    assert 1e-10 < block.residual < 1e-1
    assert abs(block.exponent + 1) <= block.error
