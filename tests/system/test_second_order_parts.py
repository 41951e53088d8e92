"""A second-order system keeps M, damping and K, and its A and E are views of them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp

import ltpfloq as lf
from ltpfloq.system.ltp_system import core_of
from ltpfloq.system.scaling import equilibrate

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]
N = 7
M0, M1, D0, D1, K0, K1, K2 = np.random.default_rng(0).standard_normal((7, N, N))


def _system(factor=1.0, **options):
    return lf.LTPSystem.second_order(
        [M0, (M1, np.sin)],
        [D0, (factor * D1, lambda t: 1 + 3 * np.cos(t))],
        [K0, (K1, np.cos), (K2, lambda t: np.sin(2 * t))],
        np.ones(N),
        np.ones(N),
        omega=1.0,
        **options,
    )


@pytest.mark.parametrize("factor", [1.0, 2 - 1j])
def test_the_views_are_the_first_order_matrices(factor):
    core, t = core_of(_system(factor)), 0.7
    M, D = M0 + np.sin(t) * M1, D0 + factor * (1 + 3 * np.cos(t)) * D1
    K = K0 + np.cos(t) * K1 + np.sin(2 * t) * K2
    parts, unit, zero = core.second_order, np.eye(N), np.zeros((N, N))
    cuts, own = parts.layout.offsets, slice(core.layout.start, core.layout.stop)
    for coefficient, whole in ((parts.M, M), (parts.damping, D), (parts.K, K)):
        rows = whole[parts.layout.start : parts.layout.stop]
        np.testing.assert_allclose(coefficient.at(t).toarray(), rows, atol=1e-12)
    order = np.concatenate([np.r_[a:b, N + a : N + b] for a, b in pairwise(cuts)])
    x = np.random.default_rng(1).standard_normal((2 * N, 3))
    for view, blocks in ((core.A, [[zero, unit], [-K, -D]]), (core.E, [[unit, zero], [zero, M]])):
        whole = np.block(blocks)[np.ix_(order, order)]
        np.testing.assert_allclose(view.at(t).toarray(), whole[own], atol=1e-12)
        np.testing.assert_allclose(view.apply_at(t, x[own]), (whole @ x)[own], atol=1e-12)
        adjoint = view.apply_at(t, x[own, 0], adjoint=True)
        np.testing.assert_allclose(adjoint, (whole.conj().T @ x[:, 0])[own], atol=1e-12)
        for term in view.terms:
            entries = abs(sp.vstack(core.team.allgather(term.rows())).toarray())
            np.testing.assert_allclose(term.sizes(), entries.sum(axis=1)[own])
            np.testing.assert_allclose(term.sizes(adjoint=True), entries.sum(axis=0)[own])
    assert len(core.A.terms) == 3
    assert core.real == (factor == 1)


def test_the_parts_last_only_as_long_as_a_and_e():
    core = core_of(_system(engine="petsc"))
    assert core.with_ports(None, None).second_order is core.second_order is not None
    assert replace(core, A=core.E).second_order is None
    assert replace(core, E=core.A).second_order is None
    heavy = core_of(lf.LTPSystem.second_order(1e9 * np.eye(N), None, np.eye(N)))
    assert equilibrate(heavy)[0].second_order is None
    assert core_of(lf.LTPSystem(K0)).second_order is None


def test_absent_mass_and_damping():
    core = core_of(lf.LTPSystem.second_order(None, None, K0))
    assert core.unit_mass
    assert [term.rows().nnz for term in core.second_order.damping.terms] == [0]


def test_rigid_motions_are_whole_or_by_rows():
    layout = core_of(_system()).second_order.layout
    own = K1[layout.start : layout.stop, :3]
    for given in (K1[:, :3], own, K1[:, :3].tolist()):
        np.testing.assert_array_equal(
            core_of(_system(rigid_motions=given)).second_order.rigid_motions, own
        )


@pytest.mark.parametrize("given", [np.ones((3, N + 1)), np.full(N, np.nan), np.ones((N, 0)), "xyz"])
def test_bad_rigid_motions_are_named(given):
    with pytest.raises(lf.InputError, match="rigid_motions"):
        _system(rigid_motions=given)


def test_rigid_motions_default_to_the_near_null_space():
    PETSc = pytest.importorskip("petsc4py.PETSc")
    K = PETSc.Mat().createAIJ(N, nnz=1)
    K.assemble()
    K.shift(2.0)
    assert core_of(lf.LTPSystem.second_order(None, None, K)).second_order.rigid_motions is None
    motion = K.createVecLeft()
    motion.set(N**-0.5)
    K.setNearNullSpace(PETSc.NullSpace().create(vectors=[motion]))
    core = core_of(lf.LTPSystem.second_order(None, None, [K, (K, np.cos)], omega=1.0))
    np.testing.assert_allclose(core.second_order.rigid_motions, motion.array_r.real[:, None])
