"""Random systems A = P' P⁻¹ + P R P⁻¹, whose exponents are the eigenvalues of R."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse

import ltpfloq as lf
import reference_systems as ref

COUNT = 4
FACTORS = st.sampled_from([1e-8, 1e8])


def systems(sizes=(1, 12), real=None):
    return st.builds(
        ref.manufactured,
        seed=st.integers(0, 10**6),
        n=st.integers(*sizes),
        spectrum=st.sampled_from(ref.SPECTRA),
        modulation=st.sampled_from([0.6, 0.2, 0.0]),
        inputs=st.integers(1, 2),
        outputs=st.integers(1, 2),
        mass=st.booleans(),
        real=st.sampled_from([True, True, False]) if real is None else st.just(real),
    )


def assert_dominant(modes, made, rate=1.0, gain=1.0):
    """The modes are the leading true ones, with time and the response scaled as given."""
    assert len(modes) >= min(COUNT, made.plain.n)
    exponents, dominance = rate * made.exponents, gain * made.dominance
    ref.assert_exponents(modes.exponents, exponents[: len(modes)], omega=rate * made.plain.omega)
    np.testing.assert_allclose(modes.dominance, dominance[: len(modes)], rtol=1e-5)


def assert_whole_answer(modes, made):
    assert_dominant(modes, made)
    assert ref.biorthogonality_error(modes, mass=lambda t: made.plain.at(t)[1]) < 1e-6
    true = sum(M * np.exp(0.4j * k * made.plain.omega) for k, M in made.right.items()).toarray()
    for exponent, column in zip(modes.exponents, modes.P(0.4).T, strict=True):
        errors = [ref.exponent_errors([exponent], [z], made.plain.omega)[0] for z in made.exponents]
        shape = true[:, np.argmin(errors)]
        cosine = abs(np.vdot(shape, column)) / np.linalg.norm(shape) / np.linalg.norm(column)
        assert cosine == pytest.approx(1, abs=1e-9)


@settings(max_examples=15)
@given(made=systems())
def test_dominant_modes_are_the_true_ones_in_order(made):
    assert_whole_answer(lf.dominant_modes(made.system(), COUNT), made)


@settings(max_examples=4)
@given(made=systems((5, 20)))
def test_sadpa_finds_the_same(engine, made):
    assert_whole_answer(lf.dominant_modes(made.system(engine=engine), COUNT, method="sadpa"), made)


@pytest.mark.slow
@settings(max_examples=4)
@given(made=systems((90, 140)))
def test_so_does_the_default_method_on_large_systems(engine, made):
    """Beyond the dense method if periodic. The accuracy run has systems of up to 700 states."""
    assert_whole_answer(lf.dominant_modes(made.system(engine=engine), COUNT), made)


@settings(max_examples=10)
@given(made=systems())
def test_rightmost_modes_decide_stability(made):
    modes = lf.rightmost_modes(made.system(), 2)
    expected = made.exponents[np.argsort(-made.exponents.real)][: max(len(modes), 2)]
    ref.assert_exponents(modes.exponents, expected, omega=made.plain.omega)
    assert modes.verdict == ("unstable" if expected[0].real > 0 else "stable")


@settings(max_examples=6)
@given(made=systems(real=True))
def test_a_real_system_gives_exact_pairs_and_the_same_answer_twice(made):
    first, second = (lf.dominant_modes(made.system(), COUNT).exponents for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(np.sort_complex(first), np.sort_complex(first.conj()))
    assert np.sum(first.imag == 0) == np.sum(made.exponents[: len(first)].imag == 0)


def transformed(plain, rows, columns):
    """The system with its equations multiplied by `rows`, in the states z of x = columns z."""
    A, E = ({k: rows @ M @ columns for k, M in part.items()} for part in (plain.A, plain.mass))
    return ref.Plain(A, rows @ plain.B, plain.C @ columns, plain.omega, E)


@settings(max_examples=6)
@given(made=systems(), rate=FACTORS)
def test_the_unit_of_time_scales_the_exponents_alone(made, rate):
    plain = made.plain
    A = {k: rate * M for k, M in plain.A.items()}
    faster = replace(plain, A=A, B=rate * plain.B, omega=rate * plain.omega)
    assert_dominant(lf.dominant_modes(faster.system(), COUNT), made, rate=rate)


@settings(max_examples=6)
@given(made=systems(), port=st.sampled_from("BC"), gain=FACTORS)
def test_the_unit_of_a_port_scales_the_dominance_alone(made, port, gain):
    louder = replace(made.plain, **{port: gain * getattr(made.plain, port)})
    assert_dominant(lf.dominant_modes(louder.system(), COUNT), made, gain=gain)


@settings(max_examples=8)
@given(made=systems(), factor=FACTORS, every=st.integers(1, 3))
def test_the_units_of_the_equations_change_nothing(made, factor, every):
    n = made.plain.n
    rows = sparse.diags(np.where(np.arange(n) % every == 0, factor, 1.0))
    scaled = transformed(made.plain, rows, sparse.identity(n))
    assert_dominant(lf.dominant_modes(scaled.system(), COUNT), made)


@settings(max_examples=6)
@given(made=systems(), data=st.data())
def test_the_numbering_of_the_states_changes_nothing(made, data):
    order = data.draw(st.permutations(range(made.plain.n)))
    shuffle = sparse.identity(made.plain.n, format="csr")[order]
    renumbered = transformed(made.plain, shuffle, shuffle.T)
    assert_dominant(lf.dominant_modes(renumbered.system(), COUNT), made)


@settings(max_examples=6)
@given(made=systems(), phase=st.floats(0.1, 6.2))
def test_the_origin_of_time_changes_nothing(made, phase):
    assume(made.plain.omega)
    later = replace(made.plain, A={k: np.exp(1j * k * phase) * M for k, M in made.plain.A.items()})
    assert_dominant(lf.dominant_modes(later.system(), COUNT), made)
