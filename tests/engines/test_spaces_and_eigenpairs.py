import numpy as np
import pytest
from engine_cases import Case, general

import ltpfloq as lf

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


@pytest.mark.parametrize("n", [2, 11])
def test_a_search_space_stays_orthonormal_through_growth_restart_and_widening(engine, n):
    case = Case(general(n), engine, 2)
    x = case.random(5)
    x[3] = x[0] + 1e-9 * x[3]  # one pass of Gram-Schmidt would leave this far from orthogonal
    with case.engine.search_space(case.system.layout, 2, capacity=2) as space:
        assert all(space.append(1e-30 * column) for column in case.mine(x))
        assert not space.append(case.mine(x[1] - 2j * x[2]))
        assert not space.append(case.mine(0 * x[0]))
        V = case.whole(space.vectors()).reshape(5, -1)
        np.testing.assert_allclose(V.conj() @ V.T, np.eye(5), atol=1e-13)
        coordinates = space.inner(case.mine(x))
        np.testing.assert_allclose(space.combine(coordinates), case.mine(x), atol=1e-12)

        space.restart(coordinates[:, [4, 1]])
        space.widen(3)
        wide = np.pad(x, ((0, 0), (0, 0), (1, 1)))
        kept = space.vectors()
        np.testing.assert_allclose(kept[0], case.mine(wide[4]) / np.linalg.norm(x[4]), atol=1e-13)
        space.extend(case.mine(np.eye(1, n * 7).reshape(1, n, 7)))
        assert space.size == 3
        assert not space.append(case.mine(wide[1]))
    assert np.isfinite(kept).all()


@pytest.mark.parametrize(("n", "size"), [(1, 1.0), (2, 1.0), (40, 1e-30)])
def test_largest_eigenpairs_of_a_diagonal_operator(engine, n, size):
    case = Case(general(n), engine, 1)
    diagonal = size * (0.8 * np.exp(1j)) ** np.arange(3 * n)
    mine = case.mine(diagonal.reshape(n, 3)).ravel()
    values, vectors = case.engine.largest_eigenpairs(
        case.system.layout, lambda x: mine * x, 3, 1e-10, width=3
    )
    np.testing.assert_allclose(values, diagonal[:3], rtol=1e-9)
    whole = np.concatenate(case.system.team.allgather(vectors), axis=1)
    np.testing.assert_allclose(abs(whole), np.eye(3, 3 * n), atol=1e-8)


def test_an_eigensolver_that_fails_says_so_on_all_ranks(engine):
    case = Case(general(100), engine, 0)
    layout = case.system.layout
    circle = np.exp(2j * np.pi * np.arange(layout.start, layout.stop) / 100)
    with pytest.raises(lf.ConvergenceError, match="of 3 eigenvalues"):
        case.engine.largest_eigenpairs(layout, lambda x: circle * x, 3, 1e-12, restarts=1)
    calls = []

    def fails_later(x):
        calls.append(None)
        return circle * x * (np.nan if len(calls) > 4 and layout.team.rank == 0 else 1)

    with pytest.raises(lf.ConvergenceError, match="NaN"):
        case.engine.largest_eigenpairs(layout, fails_later, 3, 1e-8)
