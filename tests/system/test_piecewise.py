"""Coefficients that are constant between switching times."""

import numpy as np
import pytest
from scipy import sparse

import ltpfloq as lf

PERIOD, STARTS = 2.0, [-0.3, 0.1, 0.1 + 1e-7, 1.2]
TIMES = {1.8: 0, 0.05: 0, 0.1 + 5e-8: 1, 0.7: 2, 1.5: 3, 3.5: 3}


def values(shape, seed=0):
    return list(np.random.default_rng(seed).normal(size=(len(STARTS), *shape)))


@pytest.mark.mpi
def test_every_coefficient_takes_its_pieces_alone_or_in_a_sum():
    A, E, B, C, D = (values(shape) for shape in ((3, 3), (3, 3), (3, 2), (1, 3), (1, 2)))
    A[2] = sparse.csr_matrix(A[2])
    given = [lf.piecewise(M, STARTS) for M in (A, B, C, E, D)]
    system = lf.LTPSystem([np.eye(3), given[0], (np.eye(3), np.cos)], *given[1:], period=2 * np.pi)
    core, rows = system._core, list(system.rows)
    assert core.real
    assert core.E.waveforms.piecewise_constant
    assert not core.A.waveforms.piecewise_constant
    for t, j in {0.05: 0, 0.1 + 5e-8: 1, 0.7: 2, 1.5: 3, 6.1: 0}.items():
        expected = np.asarray(A[j] + (1 + np.cos(t)) * np.eye(3))
        np.testing.assert_allclose(core.A.at(t).toarray(), expected[rows], atol=1e-13)
        np.testing.assert_allclose(core.E.at(t).toarray(), E[j][rows], atol=1e-14)
        np.testing.assert_allclose(core.B.at(t), B[j][rows], atol=1e-14)
        np.testing.assert_allclose(core.C.at(t), C[j].T[rows], atol=1e-14)
    shares = np.diff(STARTS, append=STARTS[0] + 2 * np.pi) / (2 * np.pi)
    np.testing.assert_allclose(core.D[..., core.D.shape[-1] // 2], np.tensordot(shares, D, 1))


def test_a_structure_takes_pieces():
    M, damping, K = (values((2, 2), seed) for seed in range(3))
    given = (lf.piecewise(X, STARTS) for X in (M, damping, K))
    core = lf.LTPSystem.second_order(*given, period=PERIOD)._core
    for t, j in TIMES.items():
        expected = -np.hstack([K[j], damping[j]])
        np.testing.assert_allclose(core.A.at(t).toarray()[2:], expected, atol=1e-14)
        np.testing.assert_allclose(core.E.at(t).toarray()[2:, 2:], M[j], atol=1e-14)


def test_repeated_pieces_share_a_term_and_equal_ones_are_a_constant():
    on, off = values((2, 2))[:2]
    pulses = lf.piecewise([on, off.copy()] * 50, np.arange(100) / 50)
    assert len(lf.LTPSystem(pulses, period=PERIOD)._core.A.terms) == 2
    assert lf.LTPSystem(lf.piecewise([on, on], [0, 1]), period=PERIOD)._core.time_invariant
    assert lf.LTPSystem(lf.piecewise([on], [0]))._core.time_invariant


@pytest.mark.parametrize("form", ["function", "term"])
def test_jumps_in_a_function_give_constant_pieces(form):
    on, off = values((2, 2))[:2]

    def closed(t):
        return float(0.3 <= t % PERIOD < 1.1)

    A = [off, (on - off, closed)] if form == "term" else lambda t: on if closed(t) else off
    coefficient = lf.LTPSystem(A, period=PERIOD)._core.A
    assert coefficient.waveforms.piecewise_constant
    np.testing.assert_allclose(coefficient.waveforms.jumps, [0.3, 1.1], atol=1e-12)
    np.testing.assert_allclose(coefficient.at(0.5).toarray(), on, atol=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("matrices", "starts", "period", "message"),
    [
        (3.0, [0], 1, "sequence of matrices"),
        ([], [], 1, "1 to 1024"),
        ([[[1]], [[2]]], [0], 1, "1 entries for 2"),
        ([[[1]], [[2]]], [0, np.nan], 1, "finite"),
        ([[[1]], [[2]]], [0.5, 0.5], 1, "increase"),
        ([[[1]], [[2]]], [0, 1], 1, "less than the period"),
        ([[[1]], [[2]]], [0, 0.5], None, "no period"),
        ([[[1]], np.eye(2)], [0, 0.5], 1, "shape"),
    ],
)
def test_bad_pieces_are_named(matrices, starts, period, message):
    with pytest.raises(lf.InputError, match=message):
        lf.LTPSystem(lf.piecewise(matrices, starts), period=period)


def test_pieces_take_no_factor():
    with pytest.raises(lf.InputError, match="stand alone"):
        lf.LTPSystem([(lf.piecewise([[[1]], [[2]]], [0, 1]), np.cos)], omega=1.0)
