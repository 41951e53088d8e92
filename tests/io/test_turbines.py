"""Wind-turbine linearisations."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from file_checks import A1, A, B, C, D, E, assert_holds, fast6_text, openfast_text, whole

import ltpfloq as lf
from reference_systems import REFERENCES, assert_exponents


def write_openfast(folder, azimuths, **options):
    files = [folder / f"run.{j + 1}.lin" for j in range(len(azimuths))]
    for file, azimuth in zip(files, azimuths, strict=True):
        matrices = {"A": A + np.sin(azimuth) * A1, "B": np.cos(azimuth) * B, "C": C, "D": D}
        file.write_text(openfast_text(azimuth, matrices, **options))
    return files


UNEVEN = np.round(
    np.random.default_rng(1).permutation(np.arange(16) + 0.1 * np.arange(16) % 0.3), 1
)


@pytest.mark.parametrize(("columns", "speed"), [(0, 1.25), (1, 1.25), (2, -1.25)])
def test_openfast_files_in_any_order(tmp_path, columns, speed):
    files = write_openfast(tmp_path, 0.39 * UNEVEN, columns=columns, speed=speed)
    (tmp_path / "run.1.ED.lin").write_text(openfast_text(0.0, {"A": E}))
    for path in (files, tmp_path, tmp_path / "run"):
        system = lf.load_system(path)
        assert_holds(system, 0.8, A=A + np.sin(0.8 * speed) * A1, B=np.cos(1.0) * B, C=C, D=D)
    assert system.omega == pytest.approx(1.25)
    assert system.input_names == ("ED inputs 1, m", "ED inputs 2, m")
    assert system.output_names[2] == "ED outputs 3, m"


@pytest.mark.parametrize(
    ("azimuths", "message"),
    [([0.5], "1, up to 360 degrees"), (0.2 * np.arange(16), "16, up to 188 degrees")],
)
def test_too_few_azimuths_warn(tmp_path, azimuths, message):
    with pytest.warns(lf.AccuracyWarning, match=f"too few azimuths.*: {message}"):
        lf.load_system(write_openfast(tmp_path, azimuths))


def test_a_parked_rotor_is_time_invariant(tmp_path):
    system = lf.load_system(write_openfast(tmp_path, [0.5], speed=0.0))
    assert_holds(system, A=A + np.sin(0.5) * A1)
    assert system.omega is None


def test_a_full_turn_repeats_azimuth_zero(tmp_path):
    system = lf.load_system(write_openfast(tmp_path, np.linspace(0, 2 * np.pi, 13)))
    assert_holds(system, 0.8, A=A + np.sin(1.0) * A1)


@pytest.mark.parametrize(
    ("azimuth", "matrices", "options", "message"),
    [
        (1.0, {"A": A}, {"speed": 2.0}, "rotor speed is 1.25 in .* not one operating point"),
        (1.0, {"A": A}, {"wind": 12.0}, "wind speed is 8 in"),
        (0.0, {"A": A1}, {}, "one azimuth but different matrices"),
        (1.0, {"A": A[:2, :2]}, {}, "differ in their states"),
        (1.0, {"A": A, "B": B, "C": C, "D": D}, {}, "differ in their states or channels"),
    ],
)
def test_files_of_different_runs_are_refused(tmp_path, azimuth, matrices, options, message):
    (tmp_path / "a.lin").write_text(openfast_text(0.0, {"A": A}))
    (tmp_path / "b.lin").write_text(openfast_text(azimuth, matrices, **options))
    with pytest.raises(lf.InputError, match=message):
        lf.load_system(tmp_path)


def fast6_tables(order):
    tables = []
    for azimuth in np.pi / 2 + 2 * np.pi * np.arange(12) / 12:
        varying = A + np.sin(azimuth) * A1
        if order == 1:
            state = {"A": varying[:4, :4], "B": B[:4, :1], "Bd": B[:4, 1:]}
            output = {"C": C[:1, :4]}
        else:
            state = {"M": E, "C": A1, "K": varying, "F": B[:, :1], "Fd": B[:, 1:]}
            output = {"VelC": C[1:2], "DspC": C[:1]}
        tables.append((state, output | {"D": D[:1, :1], "Dd": D[:1, 1:]}))
    return tables


def test_fast_6_of_first_order_with_fortran_exponents_in_a_code_page(tmp_path):
    text = fast6_text(1, fast6_tables(1)).replace("E+", "D+").replace("\n", "\r\n")
    (tmp_path / "t.lin").write_bytes(text.encode("cp1252"))
    system = lf.load_system(tmp_path / "t.lin")
    assert_holds(system, 0.3, A=(A + np.sin(0.6) * A1)[:4, :4], B=B[:4], C=C[:1, :4], D=D[:1])
    assert system.input_names == ("electrical generator torque (N·m)", "vertical wind speed (m/s)")
    assert system.output_names == ("RotSpeed (rpm)",)


def test_fast_6_of_second_order(tmp_path):
    (tmp_path / "t.lin").write_text(fast6_text(2, fast6_tables(2)), encoding="utf-8")
    system, zero, unit = lf.load_system(tmp_path / "t.lin"), np.zeros((5, 5)), np.eye(5)
    assert_holds(system, 0.3, A=np.block([[zero, unit], [-A - np.sin(0.6) * A1, -A1]]))
    assert_holds(system, E=np.block([[unit, zero], [zero, E]]), B=np.vstack([0 * B, B]))
    assert_holds(system, C=np.hstack([C[:1], C[1:2]]), D=D[:1])


TEXTS = {"fast6": fast6_text(1, fast6_tables(1)), "openfast": openfast_text(0.0, {"A": E}, speed=0)}


@pytest.mark.parametrize("program", TEXTS)
@pytest.mark.parametrize("word", ["**********", "NaN", "Infinity"])
def test_a_bad_number_is_reported_with_its_line(tmp_path, program, word):
    lines = TEXTS[program].rstrip().split("\n")
    lines[-1] = lines[-1].replace(lines[-1].split()[-1], word)
    (tmp_path / "t.lin").write_text("\n".join(lines) + "\n", encoding="utf-8")
    with pytest.raises(lf.InputError, match=rf"t\.lin, line {len(lines)}: .* not a finite number"):
        lf.load_system(tmp_path / "t.lin")


@pytest.mark.parametrize("program", TEXTS)
def test_a_file_cut_anywhere_is_refused(tmp_path, program):
    text = TEXTS[program].rstrip()
    for length in [*range(1, len(text), len(text) // 60), *range(len(text) - 40, len(text))]:
        (tmp_path / "t.lin").write_text(text[:length], encoding="utf-8")
        with pytest.raises(lf.InputError, match=r"t\.lin"):
            lf.load_system(tmp_path / "t.lin")


def test_the_matlab_form_needs_degrees_and_a_period(tmp_path):
    angles = 2 * np.pi * np.arange(12) / 12
    variables = {"AMat": A[..., None] + np.sin(angles) * A1[..., None], "BMat": np.zeros((0, 0))}
    path = tmp_path / "t.mat"
    scipy.io.savemat(path, {**variables, "Azimuth": np.degrees(angles)})
    assert_holds(lf.load_system(path, omega=2.0), 0.3, A=A + np.sin(0.6) * A1)
    with pytest.raises(lf.InputError, match="no positive Period"):
        lf.load_system(path)
    scipy.io.savemat(path, {**variables, "Azimuth": angles, "Period": 1.0})
    with pytest.raises(lf.InputError, match="must be in degrees"):
        lf.load_system(path)


@pytest.mark.parametrize("name", ["test01.lin", "Filetest01.mat"])
def test_cart3_has_the_listed_exponents(data, name):
    system = lf.load_system(data / "ltp/cart3" / name)
    assert system.omega == pytest.approx(4.36681, rel=1e-6)
    assert (system.n, system.inputs, system.output_names) == (10, 2, ("HSShftV (rpm)",))
    step, monodromy = system.period / 200, np.eye(10)
    for t in step * (np.arange(200) + 0.5):
        monodromy = scipy.linalg.expm(step * whole(system, "A", t)) @ monodromy
    found = np.log(np.linalg.eigvals(monodromy)) / system.period
    listed = REFERENCES["cart3"].exponents
    assert_exponents(found, listed, 1e-3, omega=system.omega, absolute=True, ordered=False)


def test_the_public_openfast_files(data):
    folder = data / "ltp/nrel5mw_ws03"
    with pytest.warns(lf.AccuracyWarning, match="too few azimuths"):
        system = lf.load_system(sorted(folder.iterdir(), reverse=True))
    assert (system.n, system.inputs, system.omega) == (30, 0, pytest.approx(0.7301))
    table = np.loadtxt((folder / "ws03.0.34.lin").read_text().rstrip().split("\n")[-30:])
    np.testing.assert_allclose(whole(system, "A", 5.76 / 0.7301), table, atol=1e-7)
