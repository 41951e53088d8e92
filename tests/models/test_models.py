"""The built-in models against their formulas, written with Kronecker products."""

import numpy as np
import pytest

import ltpfloq as lf
import reference_systems as ref

pytestmark = pytest.mark.three_ranks
FIRST_ORDER = [
    ("paper", (10,)),
    ("paper", (11,)),
    ("paper", (25,)),
    ("stirred", (1,)),
    ("stirred", (5,)),
    ("stirred", (4, -2.5)),
    ("stirred", (4, 0)),
    ("pulsed", (5,)),
    ("stirred3d", (4, 2.0)),
]


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "arguments"), FIRST_ORDER)
def test_each_rank_holds_its_rows_of_the_formula(name, arguments):
    system = getattr(lf.models, name)(*arguments)._core
    plain = getattr(ref, f"{name}_matrices")(*arguments)
    rows = slice(system.layout.start, system.layout.stop)
    assert system.real
    assert (system.n, system.omega) == (plain.n, pytest.approx(plain.omega))
    for t in (0.0, 0.37):
        expected = plain.at(t)[0].toarray()
        np.testing.assert_allclose(system.A.at(t).toarray(), expected[rows], 1e-12, 1e-12)
    np.testing.assert_allclose(system.B.at(0.0), plain.B[rows], rtol=1e-12)
    np.testing.assert_allclose(system.C.at(0.0), plain.C.T[rows], rtol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("m", [1, 2, 5])
def test_membrane_has_the_response_of_the_formula(m):
    plain, N, s = ref.membrane_matrices(m), 8, 0.3 + 2j
    L, mass = ref.hill_matrices(plain, N)
    forcing = np.kron(np.arange(-N, N + 1) == 0, plain.B[:, 0])
    states = np.linalg.solve((s * mass - L).toarray(), forcing).reshape(2 * N + 1, -1)
    expected = (states @ plain.C[0])[N - 1 : N + 2]
    system = lf.models.membrane(m)
    assert system.n == 2 * m * m
    found = system.phv(s, harmonics=1)[:, 0, 0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("name", ["paper", "stirred", "pulsed", "membrane", "stirred3d"])
@pytest.mark.parametrize("size", [0, -3, 12.0, "12", True, None, 10**12])
def test_a_bad_size_is_refused_by_name(name, size):
    with pytest.raises(lf.InputError, match=r"^n " if name == "paper" else r"^m "):
        getattr(lf.models, name)(size)


@pytest.mark.parametrize("stir", [np.nan, np.inf, 1j, "1", None])
def test_a_bad_stirring_rate_is_refused_by_name(stir):
    with pytest.raises(lf.InputError, match=r"^stir "):
        lf.models.stirred(4, stir)


def test_numpy_numbers_and_an_engine_are_accepted(engine):
    system = lf.models.stirred(np.int32(3), np.float32(2), engine=engine)
    assert (system.n, system.engine) == (9, engine)
