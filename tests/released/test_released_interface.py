"""The Python interface of release 0.1.0 still stands. Add to it, but do not edit these lists."""

import ast
import inspect
import re
from operator import attrgetter

import pytest

import ltpfloq as lf

CALLS = """
LTPSystem(A, B=None, C=None, E=None, D=None, *, omega=None, period=None, comm=None, engine=None,
    input_names=None, output_names=None)
samples(matrices, times=None)
load_system(path, *, names=None, period=None, omega=None, comm=None, engine=None)
models.paper(n=1000, *, comm=None, engine=None)
models.stirred(m, stir=1.0, *, comm=None, engine=None)
models.stirred3d(m, stir=1.0, *, comm=None, engine=None)
models.pulsed(m, *, comm=None, engine=None)
models.membrane(m, *, comm=None, engine=None)
dominant_modes(system, count=10, shifts=None, tol=1e-08, harmonics='auto', dominance='energy',
    method='auto', solver=None, *, engine=None, max_iterations=None, start=None,
    checkpoint=None)
rightmost_modes(system, count=6, *, tol=1e-08, harmonics='auto', solver=None, engine=None,
    start=None)
all_modes(system, *, method='auto', tol=1e-08, harmonics='auto', dominance='energy',
    engine=None)
sweep(build, values, count=6, *, which='dominant', comm=None, groups=None, callback=None,
    **options)
write_paraview(path, modes, *, points=None, cells=None, shape=None, states=None, cell_type=None,
    frames=24, which=None)
reduce(system, order=None, *, error=None, modes=None, method='auto', keep_bases=False,
    solver=None, engine=None)
diagnose(system, count=12, *, solver=None, engine=None)
h2_norm(system, *, tol=1e-06, solver=None)
hinf_norm(system, *, tol=1e-06, solver=None)
load(path, *, system=None, comm=None)
read_signal(path, *, decimal=None, encoding=None, comm=None)
check_solver(system, solver, *, shift=None, harmonics=2)
plots.exponents(modes, *, ax=None)
plots.multipliers(modes, *, ax=None)
plots.convergence(modes, *, ax=None)
plots.bode(responses, frequencies=None, *, harmonics=1, input=0, output=0,
    title='Frequency response', ax=None)
plots.error_against_order(models, *, ax=None)
plots.diagnosis(found, *, ax=None)
plots.time_response(t, outputs, names=None, *, ax=None)
LTPSystem.second_order(M, damping, K, B=None, C=None, D=None, *, omega=None, period=None,
    comm=None, engine=None, input_names=None, output_names=None)
LTPSystem.phv(s, harmonics=0, **options)
LTPSystem.htf(s, harmonics=0, **options)
LTPSystem.simulate(u, t, **options)
Modes.P(t)
Modes.Q(t)
Modes.save(path)
ReducedModel.phv(s, harmonics=0)
ReducedModel.htf(s, harmonics=0)
ReducedModel.H_ext(s)
ReducedModel.simulate(u, t, *, x0=None, tol=1e-08)
ReducedModel.states(u, t, *, x0=None, tol=1e-08)
ReducedModel.steady_state(u, t, *, period=None, tol=1e-08)
ReducedModel.to_scipy()
ReducedModel.to_control()
ReducedModel.to_pymor()
ReducedModel.to_mat(path)
ReducedModel.carriers(t)
ReducedModel.save(path)
Diagnosis.order_for(error)
Diagnosis.hankel_limit(order)
"""
ATTRIBUTES = {
    "LTPSystem": """
        n inputs outputs input_names output_names omega period engine rows
    """,
    "Modes": """
        exponents multipliers dominance residuals errors verdict complete evidence R M harmonics
        omega iterations check_iterations solves history
    """,
    "Sweep": """
        values exponents multipliers dominance errors verdicts complete solves
    """,
    "ReducedModel": """
        order inputs outputs input_names output_names omega period R A B C D fourier_depth real
        doubled exponents own_exponents method hankel_values error_estimate tail_bound unbounded
    """,
    "Diagnosis": """
        modal_suits dominance hankel_values modal_orders modal_errors peak lasting
    """,
    "Signal": """
        times values names
    """,
}
SIGNATURES = dict(re.findall(r"([\w.]+)\(([^)]*)\)", CALLS))
Parameter = inspect.Parameter


def parameters_in(text):
    """The parameters that the text between a definition's brackets declares."""
    tree = ast.parse(f"def call({text}): pass").body[0].args
    defaults = [None] * (len(tree.args) - len(tree.defaults)) + tree.defaults + tree.kw_defaults
    kinds = [Parameter.POSITIONAL_OR_KEYWORD] * len(tree.args)
    kinds += [Parameter.KEYWORD_ONLY] * len(tree.kwonlyargs)
    named = [
        Parameter(name.arg, kind, default=ast.literal_eval(value) if value else Parameter.empty)
        for name, kind, value in zip(tree.args + tree.kwonlyargs, kinds, defaults, strict=True)
    ]
    return named + ([Parameter(tree.kwarg.arg, Parameter.VAR_KEYWORD)] if tree.kwarg else [])


def breaks(released, now):
    """The names of the parameters whose change could break a call."""
    by_name, broken = {parameter.name: parameter for parameter in now}, set()
    for position, old in enumerate(released):
        new = by_name.pop(old.name, None)
        if old.kind is Parameter.VAR_KEYWORD:  # its options are tried by name, in another test
            continue
        defaults = (old.default, None) if old.name == "tol" else (old.default,)
        kept = new is not None and new.kind is old.kind and new.default in defaults
        if not kept or (old.kind is not Parameter.KEYWORD_ONLY and now.index(new) != position):
            broken.add(old.name)
    for new in by_name.values():
        optional = new.kind is Parameter.KEYWORD_ONLY and new.default is not Parameter.empty
        if not optional and new.kind is not Parameter.VAR_KEYWORD:
            broken.add(new.name)
    return broken


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ("a, b=1, *, tol=1e-8, band=None", set()),
        ("a, b=1, *, band=None, tol=None", set()),
        ("a, b=2, *, tol=1e-6", {"b", "tol"}),
        ("a, band=None, b=1, *, tol=1e-8", {"band", "b"}),
        ("a, *, b=1, tol=1e-8, band", {"b", "band"}),
        ("system, b=1", {"a", "system", "tol"}),
    ],
)
def test_only_additions_pass(now, broken):
    assert breaks(parameters_in("a, b=1, *, tol=1e-8"), parameters_in(now)) == broken


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_keeps_its_arguments(name):
    parameters = inspect.signature(attrgetter(name)(lf)).parameters
    now = [parameter for key, parameter in parameters.items() if key != "self"]
    assert not breaks(parameters_in(SIGNATURES[name]), now)


def decay(rate=1.0):
    return lf.LTPSystem([[-rate, 0.0], [0.0, -3.0]], [1.0, 1.0], [1.0, 1.0], omega=10.0)


def signal_in(folder):
    (folder / "u.csv").write_text("t,u\n0,0\n1,2\n")
    return lf.read_signal(folder / "u.csv")


MAKERS = {
    "LTPSystem": lambda _: decay(),
    "Modes": lambda _: lf.all_modes(decay()),
    "Sweep": lambda _: lf.sweep(decay, [1.0, 2.0], 1),
    "ReducedModel": lambda _: lf.reduce(decay(), 1),
    "Diagnosis": lambda _: lf.diagnose(decay(), 2),
    "Signal": signal_in,
}


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_result_keeps_its_members(name, tmp_path):
    result = MAKERS[name](tmp_path)
    assert isinstance(result, getattr(lf, name))
    assert [member for member in ATTRIBUTES[name].split() if not hasattr(result, member)] == []


def test_the_named_options_are_still_taken():
    system, gain = decay(), 1 / 2 + 1 / 4
    assert system.phv(1.0, tol=1e-8, solver="lu").item() == pytest.approx(gain)
    assert system.htf(1.0, tol=1e-8, solver="lu").item() == pytest.approx(gain)
    assert system.simulate(1.0, [0.0, 1.0], x0=[1, 1 / 3], tol=1e-8)[-1] == pytest.approx([4 / 3])
    swept = lf.sweep(decay, [2.0], 1, which="rightmost", tol=1e-8, solver="lu")
    assert swept.exponents[0, 0] == pytest.approx(-2)


def test_results_keep_their_protocols(tmp_path):
    modes = lf.all_modes(decay())
    assert len(modes) == 2
    assert "-3" in str(modes)
    assert signal_in(tmp_path)(0.25) == pytest.approx([0.5])
    assert lf.h2_norm(decay() - lf.reduce(decay(), 1)) < lf.h2_norm(decay())


def test_errors_keep_their_bases():
    assert issubclass(lf.InputError, lf.LTPError)
    assert issubclass(lf.InputError, ValueError)
    assert issubclass(lf.ConvergenceError, lf.LTPError)
    assert issubclass(lf.AccuracyWarning, Warning)
    assert hasattr(lf.ConvergenceError("stalled"), "modes")
