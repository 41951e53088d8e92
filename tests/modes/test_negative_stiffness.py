"""A strongly negative spring makes a mode that Lanczos, working from zero outward, passes over."""

import numpy as np
import pytest
import scipy.sparse as sp

import ltpfloq as lf


def string(n, place, value):
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).tolil()
    K[place] = K[place[::-1]] = value
    return K.tocsr() * n**2


@pytest.mark.parametrize(("place", "value"), [((60, 60), -1.0), ((60, 61), -3.0)])
def test_the_mode_of_a_negative_spring_is_the_rightmost(place, value):
    K, M = string(120, place, value), sp.identity(120, format="csr")
    lowest = np.linalg.eigvalsh(K.toarray())[0]
    modes = lf.rightmost_modes(lf.LTPSystem.second_order(M, 2 * M, K), 1)
    assert modes.exponents[0] == pytest.approx(-1 + np.sqrt(1 - lowest), rel=1e-8)


def test_mumps_tells_of_an_odd_number_of_negative_pivots():
    pytest.importorskip("petsc4py")
    from ltpfloq.engines.petsc.inverses import HAS_MUMPS, SYMMETRIC, PetscFactors
    from ltpfloq.system.layout import Layout
    from ltpfloq.system.team import Team

    if not HAS_MUMPS:
        pytest.skip("this PETSc has no MUMPS")
    layout = Layout.even(Team.alone(), 120)
    for value, expected in ((-1.0, False), (2.0, None)):
        with PetscFactors(layout, string(120, (60, 60), value), SYMMETRIC, None) as factors:
            assert factors.positive_pivots is expected
