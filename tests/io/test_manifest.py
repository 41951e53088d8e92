"""The TOML manifest."""

import numpy as np
import pytest
import scipy.io
from file_checks import A1, A, B, C, D, E, assert_holds, matrix_market, on_root, petsc_bytes

import ltpfloq as lf

pytestmark = pytest.mark.three_ranks
TERMS = """# Température
omega = 2.0
input_names = ["débit", "fan"]
B = "parts/b.bin"
C = { file = "parts/more.mat", variable = "c", scale = -2 }
D = [[1, 2], [3, 4], [5, 6.0]]
E = "parts/more.mat"

[[A.terms]]
file = "parts/mean.mtx"

[[A.terms]]
file = 'parts\\wave.mtx'
transpose = true
waveform = "cos"
harmonic = 3
phase = 0.5
"""


@pytest.fixture
def load(shared_tmp):
    def write_parts():
        parts = shared_tmp / "parts"
        parts.mkdir()
        (parts / "mean.mtx").write_text(matrix_market(A))
        (parts / "wave.mtx").write_text(matrix_market(A1))
        (parts / "b.bin").write_bytes(petsc_bytes(B))
        scipy.io.savemat(parts / "more.mat", {"c": C, "E": E, "z": (1 + 1j) * A1})
        for j in range(12):
            (parts / f"J{j}.mtx").write_text(matrix_market(A + np.sin(np.pi * j / 6) * A1))

    def write_and_load(text, encoding="utf-8"):
        on_root(lambda: (shared_tmp / "system.toml").write_bytes(text.encode(encoding)))
        return lf.load_system(shared_tmp / "system.toml")

    on_root(write_parts)
    return write_and_load


@pytest.mark.mpi
def test_terms_from_files_of_every_kind(load):
    system = load(TERMS)
    assert_holds(system, 0.3, A=A + np.cos(2.3) * A1.T, E=E, B=B, C=-2 * C, D=D)
    assert system.input_names == ("débit", "fan")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_as_windows_saves_it(load, encoding):
    assert load(TERMS.replace("\n", "\r\n"), encoding).input_names == ("débit", "fan")


def test_a_code_page_is_refused_outside_comments(load):
    assert load(TERMS.replace("débit", "flow"), "cp1252").n == 5
    with pytest.raises(lf.InputError, match="line 3 is not UTF-8"):
        load(TERMS, "cp1252")


@pytest.mark.parametrize(
    ("waveform", "values"),
    [
        ('"Sin"', np.sin([0.2 * np.pi, 1.2 * np.pi])),
        ('"square", duty = 0.7', [1, 1]),
        ('"square"', [1, -1]),
        ('"triangle"', [0.6, -0.6]),
        ('"sawtooth"', [-0.8, 0.2]),
        ("[3, 2, 1, 2]", 2 + np.cos([0.2 * np.pi, 1.2 * np.pi])),
    ],
)
def test_waveforms(load, waveform, values):
    system = load(f"period = 10\nA.terms = [-5, {{ matrix = 1, waveform = {waveform} }}]")
    found = [system._core.A.at(t).toarray().item() + 5 for t in (1.0, 6.0)]
    np.testing.assert_allclose(found, values, atol=1e-3)


def test_harmonics(load):
    start = 'omega = 1\n[A.harmonics]\n0 = "parts/mean.mtx"\n'
    first = '1 = { file = "parts/more.mat", variable = "z" }\n'
    assert_holds(load(start + first), 0.3, A=A + 2 * (np.cos(0.3) - np.sin(0.3)) * A1)
    assert_holds(load(start + '-2 = "parts/wave.mtx"'), 0.3, A=A + np.exp(-0.6j) * A1)


def test_snapshots_by_pattern_are_in_numerical_order(load):
    assert_holds(load('omega = 1\nA.snapshots = "parts/J*.mtx"'), 0.3, A=A + np.sin(0.3) * A1)


def test_snapshots_at_given_times(load):
    files = [f"parts/J{j}.mtx" for j in (7, 0, 3, 10)]
    system = load(f"period = 12\n[A]\nsnapshots = {files}\ntimes = [7, 0, 3, 10]")
    assert_holds(system, 1.5, A=A + np.sin(np.pi / 4) * A1)


def test_second_order_form_and_a_folder_with_a_manifest(load, shared_tmp):
    load("M = 2\ndamping = 3\nK = 5\nB = 7\nC = 11")
    system = lf.load_system(shared_tmp)
    assert_holds(system, A=[[0, 1], [-5, -3]], E=[[1, 0], [0, 2]], B=[[0], [7]], C=[[11, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A = 1\nperoid = 2", "unknown key 'peroid'; did you mean 'period'"),
        ("a = 1", "did you mean 'A'"),
        ("[A]\nfiel = 'x'", "unknown key 'fiel' in A; did you mean 'file'"),
        ("[A]\nmatrix = 1\nperiod = 2", r"move it above the first \[table\]"),
        ("A.terms = [{ matrix = 1, waveform = 'sine' }]", r"terms\[1\].*did you mean 'sin'"),
        ("A.terms = [{ matrix = 1, waveform = 'cos(t)*2' }]", "waveform is unknown"),
        ("A.terms = [{ matrix = 1, waveform = 'cos', duty = 0.3 }]", "needs the square"),
        ("A.terms = [{ matrix = 1, phase = 0.3 }]", "needs a named waveform"),
        ("A.terms = [{ matrix = 1, waveform = 'cos', harmonic = 1.5 }]", "whole number from 1"),
        ("A.terms = [{ matrix = 1, waveform = 'cos' }]", "there is no period"),
        ("A = 1\nomega = '2*pi'", r"omega must be a number \(no quotation marks or formulas\)"),
        ("A = 1\nomega = nan", "omega must be finite"),
        ("A = 1\nperiod = -1", "period must be positive"),
        ("A = 1\nperiod = 1\nomega = 1", "both period and omega"),
        ("A = 1\nperiod = 1,5", "line 2.*decimal point"),
        ("A = \u201cmean.mtx\u201d", "curly quotation marks"),
        ('A = "parts\\mean.mtx"', "write paths with /"),
        ('A = "parts\\b.bin"', "write paths with /"),
        ("A = 'absent.mtx'", r"A names .*absent\.mtx: no such file"),
        ("A = 'parts'", "not a regular file"),
        ("A = 'system.toml'", "describes a whole system"),
        ("A = 'parts/more.mat'", "needs variable = one of c, E, z"),
        ("A = 'parts/J*.mtx'", "one matrix, not 12"),
        ("A = ['parts/J0.mtx', 'parts/J1.mtx']", r"A\.terms or A\.snapshots"),
        ("A = [[1, 2], [3]]", "rows of one length"),
        ("A.harmonics = { 0 = 1, 2000 = 1 }", "from -1024 to 1024"),
        ("A.harmonics = { 1 = 1, 01 = 2 }", "one harmonic twice"),
        ("[A]\nterms = [1]\nscale = 2", "scale cannot go with terms"),
        ("A = 1\nK = 1", "mixes A or E with the second-order"),
        ("B = 1", "needs A, or M and K"),
        ("version = 2\nA = 1", "reads version 1"),
        ("A = 1\nB = 1\ninput_names = ['a', 'b']", "input_names must be a list of 1 names"),
        ("A = " + "[" * 2000, "not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(lf.InputError, match=message):
        load(text)
