"""Wrong arguments of a system are refused by name, on every rank."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ltpfloq as lf
from ltpfloq.system.team import Team

pytestmark = pytest.mark.mpi

A = np.eye(3, k=1) - np.eye(3)
b = np.ones(3)
ONE_NAN = np.diag([1, 1, np.nan])  # in the rows of the last rank alone


def modulated(f):
    return [A, (A, f)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": None}, "A must be a matrix, found None"),
        ({"A": np.ones((2, 3))}, r"A must be a square matrix, found shape \(2, 3\)"),
        ({"A": np.zeros((0, 0))}, r"A must be a square matrix, found shape \(0, 0\)"),
        ({"A": np.ones((2, 3, 3))}, r"A .* \(2, 3, 3\); give snapshots .* samples"),
        ({"A": [[1, 2], [3]]}, "A is not a matrix: its rows differ"),
        ({"A": "rail.mat"}, "A must be a matrix of numbers, found str"),
        ({"A": A.astype(object)}, "A must be a matrix of numbers, found entries of type object"),
        ({"A": aslinearoperator(A)}, "A is a LinearOperator"),
        ({"A": np.ma.masked_equal(A, 1)}, "A has masked entries"),
        ({"A": sp.csr_matrix(([1.0], [7], [0, 1, 1, 1]), (3, 3))}, "A is a damaged sparse matrix"),
        ({"E": np.eye(2)}, r"E must have shape \(3, 3\), found \(2, 2\)"),
        ({"B": np.ones(4)}, r"B must have shape \(3, inputs\), found \(4,\)"),
        ({"B": np.ones((3, 0))}, "B must have 1 to 4096 inputs, found 0"),
        ({"C": np.ones((3, 1))}, r"C must have shape \(outputs, 3\), found \(3, 1\)"),
        ({"D": np.eye(2)}, r"D must have shape \(1, 1\), found \(2, 2\)"),
        ({"D": 1.0, "C": None}, "D needs both B and C, found no C"),
        ({"A": ONE_NAN}, "A must be finite"),
        ({"E": sp.coo_matrix(ONE_NAN)}, "E must be finite"),
        ({"B": [1, 1, np.inf]}, "B must be finite"),
        ({"C": [1, 1, complex(0, np.nan)]}, "C must be finite"),
        ({"D": np.nan}, "D must be finite"),
        ({"A": {0: A, 1: ONE_NAN}}, "A must be finite"),
        ({"A": lambda t: ONE_NAN if 2 < t < 3 else A}, "A must be finite"),
        ({"A": {}}, "A holds no harmonics"),
        ({"A": {0.5: A}}, "the keys of A must be integers .* found 0.5"),
        ({"A": {0: A, 1: np.eye(2)}}, r"A must have shape \(3, 3\), found \(2, 2\)"),
        ({"A": [A, (np.cos, A)]}, r"a term of A must be a matrix or \(matrix, function of t\)"),
        ({"A": modulated(lambda t: None)}, "a function in A must give a finite number"),
        ({"A": modulated(lambda t: np.cos(2000 * t))}, "A varies mostly at harmonics above 1024"),
        ({"A": lambda t: A / (1 // int(t))}, "A raised ZeroDivisionError at t = 0"),
        ({"A": lambda t: A if t < 3 else np.eye(2)}, r"A must have shape \(3, 3\)"),
        ({"A": lf.samples([A, 2 * A], [0, 2 * np.pi])}, "samples 0 and 1 of A are at the same"),
        ({"A": lf.samples([A, 2 * A, 3 * A], [0, 1e-3, 2e-3])}, "samples of A leave a gap"),
        ({"A": lf.samples(np.cos(np.arange(3000) * np.pi))}, "A varies mostly at harmonics above"),
        ({"period": 1.0}, "omega = 1.0 and period = 1.0 disagree"),
        ({"omega": None, "period": 1e-320}, "period = 1e-320 is out of range"),
        ({"comm": "world"}, "comm must be an MPI communicator, found str"),
        ({"engine": "numpy"}, "engine must be one of 'petsc', 'scipy', found 'numpy'"),
        ({"input_names": 3}, "input_names must be a list of 1 names, found 3"),
        ({"output_names": "y"}, "output_names must be a list of 1 names"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.LTPSystem(**{"A": A, "B": b, "C": b, "omega": 1.0, **arguments})


@pytest.mark.parametrize("name", ["omega", "period"])
@pytest.mark.parametrize(
    "value", [0, -1.0, np.nan, np.inf, 1j, "2", True, pytest.param(10**400, id="huge")]
)
def test_a_period_must_be_positive_and_finite(name, value):
    with pytest.raises(lf.InputError, match=f"{name} must be a positive, finite number, found"):
        lf.LTPSystem(A, **{name: value})


@pytest.mark.parametrize("name", "ABCED")
@pytest.mark.parametrize(
    "form", [{1: A}, modulated(np.cos), lambda t: A * np.cos(t), lf.samples([A, 2 * A, 3 * A])]
)
def test_a_periodic_coefficient_needs_a_period(name, form):
    with pytest.raises(lf.InputError, match=f"{name} varies in time, but no period"):
        lf.LTPSystem(**{"A": A, "B": A, "C": A, name: form})


@pytest.mark.parametrize(
    "f",
    [lambda t: t, lambda t: np.cos(1.001 * t), lambda t: np.cos(t / 2), lambda t: float(t < 0.3)],
    ids=["ramp", "detuned", "twice the period", "one pulse"],
)
def test_a_function_that_is_not_periodic_is_refused(f):
    for form in (modulated(f), lambda t: (1 + f(t)) * A):
        with pytest.raises(lf.InputError, match=r"A is not periodic with period 6\.283"):
            lf.LTPSystem(form, omega=1.0)


@pytest.mark.parametrize(
    ("matrices", "times", "message"),
    [
        ([], None, "1 to 100000 matrices, found 0"),
        (sp.csr_matrix(A), None, "a sequence of matrices"),
        ({0: A, 1: A}, None, "a sequence of matrices, found dict"),
        (np.array(1.0), None, "a sequence of matrices"),
        ([A, A], [0], "times has 1 entries for 2 matrices"),
        ([A, A], [0, np.nan], "times must be finite real numbers"),
        ([A, A], [0, [1, 2]], "times must be finite real numbers"),
    ],
)
def test_bad_samples(matrices, times, message):
    with pytest.raises(lf.InputError, match=message):
        lf.samples(matrices, times)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, A, None), "K must be a matrix, found None"),
        ((np.eye(2), A, A), r"M must have shape \(3, 3\)"),
        ((A, ONE_NAN, A), "damping must be finite"),
        ((A, A, A, np.ones(6)), r"B must have shape \(3, inputs\)"),
        ((A, A, modulated(np.cos)), "K varies in time, but no period"),
    ],
)
def test_a_second_order_system_uses_its_own_names(arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.LTPSystem.second_order(*arguments)


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [
        ({}, {"omega": -1.0}, "omega must be a positive"),
        ({}, {"omega": 2.0}, "omega must be the same on every rank, found 1 on rank 0 and 2"),
        ({}, {"A": None}, "A must be a matrix"),
        ({}, {"A": np.eye(2)}, "A must be the same matrix on every rank"),
        ({}, {"A": 2 * A}, "A differs from rank to rank"),
        ({}, {"B": b}, "B must be the same on every rank, found nothing on rank 0"),
        ({"B": b}, {"B": np.ones((3, 2))}, "B differs from rank to rank"),
        ({}, {"A": {0: A, 1: A}}, "A must be the same on every rank"),
        ({"A": lambda t: A}, {"A": lambda t: A / (1 // int(t))}, "ZeroDivisionError"),
        ({"A": modulated(np.cos)}, {"A": modulated(np.exp)}, "not periodic"),
    ],
)
def test_a_mistake_on_one_rank_is_raised_on_all(usual, odd, message):
    team = Team.of()
    if team.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(lf.InputError, match=message):
        lf.LTPSystem(**{"A": A, "omega": 1.0, **usual, **(odd if team.rank == 1 else {})})
