"""The sources of truth agree with one another, and the comparisons can fail."""

import numpy as np
import pytest
from scipy import linalg

import reference_systems as ref


@pytest.mark.parametrize("spectrum", ref.SPECTRA)
@pytest.mark.parametrize("options", [{}, {"mass": True, "real": False, "inputs": 2}])
def test_manufactured_modes_are_those_of_the_hill_matrix(spectrum, options):
    made = ref.manufactured(1, 6, spectrum, **options)
    dense = ref.hill_modes(made.plain, 6)
    ref.assert_exponents(dense.exponents, made.exponents, 1e-7, omega=made.plain.omega)
    np.testing.assert_allclose(dense.dominance, made.dominance, rtol=1e-6)


def test_the_saddle_point_has_the_exponents_of_its_divergence_free_part():
    truth = ref.stokes_modes(3)
    L, mass = ref.hill_matrices(ref.stokes_matrices(3), 5)
    finite = linalg.eigvals(L.toarray(), mass.toarray())
    assert len(truth.exponents) == 4
    ref.assert_exponents(finite[abs(finite) < 1e6], truth.exponents, ordered=False)


def test_the_hill_matrix_gives_the_listed_dominance(data):
    ref.REFERENCES["cdplayer"].check(ref.hill_modes(ref.public_matrices(data, "cdplayer"), 0))


@pytest.mark.parametrize(
    "found",
    [
        [-2, -1 + 1j, -1 - 1j],
        [-1 + 1j, -1 + 1j, -2],
        [-1 + 1j, -1 - 1j],
        [-1 + 1j, -1 - 1j, np.nan],
    ],
)
def test_a_wrong_order_a_repeat_or_a_gap_fails_the_comparison(found):
    expected = ref.with_conjugates(-1 + 1j, -2)
    ref.assert_exponents([-1 - 1j, -1 + 1j, -2, -3], expected)
    with pytest.raises(AssertionError):
        ref.assert_exponents(found, expected)
