"""Signals in and tables out."""

import csv
import io

import numpy as np
import pytest
from file_checks import on_root

import ltpfloq as lf
from ltpfloq.io.tables import write_table

ROWS = "0,1.5,-2\n0.25,1250.5,3e-3\n2,0,4\n"
CLEAN = "time,flow,heat\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, saved_as="utf-8", **options):
        (tmp_path / "u.csv").write_bytes(text.encode(saved_as))
        return lf.read_signal(tmp_path / "u.csv", **options)

    return write_and_read


def assert_clean(signal, names=("flow", "heat")):
    np.testing.assert_array_equal(signal.times, [0, 0.25, 2])
    np.testing.assert_array_equal(signal.values, [[1.5, -2], [1250.5, 0.003], [0, 4]])
    assert signal.names == names


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(read, saved_as, ending):
    assert_clean(read(CLEAN.replace("\n", ending).replace("flow", "Ω"), saved_as), ("Ω", "heat"))


@pytest.mark.parametrize(
    "text",
    [
        GERMAN,
        "sep=;\n" + GERMAN.replace("1250,5", "1.250,5"),
        GERMAN.replace(";", "\t").replace("1250,5", "1\u00a0250,5"),
        GERMAN.replace(";", " "),
        "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.split()),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "  ").replace("\n", " \n  "),
        CLEAN.replace(",", " , ").replace("-2", "\u22122").replace("e-3", "D-3"),
        CLEAN.replace("1250.5", '"1,250.5"').rstrip(),
        "Step test, 3 March\n\n" + CLEAN,
        "2024,,\n,,\n" + CLEAN.replace("\n", "\n,,\n\n"),
        "Sample rate,100\n" + CLEAN,
        CLEAN.replace("\n", ",,\n"),
        "".join("," + line for line in CLEAN.splitlines(keepends=True)),
        "time,flow,heat\n(s),(l/s),(W)\n" + ROWS,
        '# a 2" pipe\n# ' + CLEAN + "# the end\n",
        "```csv\n" + CLEAN + "```\n",
        CLEAN.replace("heat", "heat,note").replace("3e-3", "3e-3,valve 2 opens"),
        GERMAN.replace("\n", ";checked\n"),
        "# " + CLEAN.replace(",", " "),
        "flow,Time (s),heat\n1.5,0,-2\n1250.5,0.25,0.003\n0,2,4\n",
        ",time,flow,heat\n0,0,1.5,-2\n1,0.25,1250.5,0.003\n2,2,0,4\n",
    ],
)
def test_as_people_and_spreadsheets_save_it(read, text):
    assert_clean(read(text))


def test_no_header(read):
    assert_clean(read(ROWS), None)
    assert_clean(read("A step test\n" + ROWS, "utf-8-sig"), None)


def test_a_code_page_is_reported_and_can_be_named(read, caplog):
    assert_clean(read(CLEAN.replace("heat", "°C"), "cp1252"), ("flow", "°C"))
    assert "Windows-1252" in caplog.text
    assert_clean(read(CLEAN.replace("heat", "жар"), "cp1251", encoding="cp1251"), ("flow", "жар"))


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,500", 1500, 1.5), ("1.500", 1.5, 1500)])
def test_an_ambiguous_decimal_mark_must_be_given(read, cell, point, comma):
    text = f"t;u\n0;{cell}\n1;2\n"
    with pytest.raises(lf.InputError, match=f"line 2: '{cell}' may mean"):
        read(text)
    assert read(text, decimal=".").values[0, 0] == point
    assert read(text, decimal=",").values[0, 0] == comma


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1250.5", ""), "line 3, column 2: the value is missing"),
        (CLEAN.replace("1.5", "#N/A"), "line 2, column 2: '#N/A' is not a finite"),
        (CLEAN.replace("0.25", "#REF!"), "line 3, column 1"),
        (CLEAN.replace("0,1.5", "O,1.5"), "line 2, column 1: 'O'"),
        (CLEAN.replace("0,1.5", ",1.5"), "line 2, column 1: the value is missing"),
        (ROWS.replace("1.5", "nan"), "line 1, column 2: 'nan'"),
        (CLEAN.replace("1.5", "high"), "line 2, column 2: 'high'"),
        ("t,u,v\n0,1,NaN\n1,2,NaN\n", "no row of two or more"),
        (CLEAN.replace("1250.5", "1_250"), "line 3, column 2"),
        (CLEAN + "Total,1252,2\n", "line 5, column 1: 'Total'"),
        (CLEAN + "3,1", "line 5, column 3: the value is missing"),
        (CLEAN.replace("0.25", "2"), "line 4: the time 2 follows 2"),
        (CLEAN.replace(".", ","), "line 2: 4 cells under a header of 3; decimal commas"),
        (GERMAN.replace("0,25", "0.25"), "line 3, column 1: .* with ',' as the decimal mark"),
        ("t,u\n12:00:01,1\n12:00:02,2\n", "no row of two or more plain numbers.*12:00:02"),
        ("u\n1\n2\n", "no row of two or more"),
        ("t,u\n0,1\n", "needs two or more"),
        ("PK\x03\x04\x00", "not a text file"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(lf.InputError, match=message):
        read(text)


def test_a_signal_joins_its_samples_and_does_not_extrapolate(read):
    signal = read(CLEAN)
    np.testing.assert_allclose(signal(0.125), [626.0, -0.9985])
    np.testing.assert_array_equal(signal(signal.times), signal.values)
    with pytest.raises(lf.InputError, match="covers t = 0 to 2, but t = 3"):
        signal([1.0, 3.0])


@pytest.mark.mpi
def test_every_rank_gets_the_signal_or_the_error(shared_tmp):
    on_root(lambda: (shared_tmp / "u.csv").write_text(CLEAN))
    assert_clean(lf.read_signal(shared_tmp / "u.csv"))
    with pytest.raises(lf.InputError, match="no such file"):
        lf.read_signal(shared_tmp / "v.csv")


RISKY = ["=1+1", "+x", "-F", "@a", "\t=b", " =c", "1E5", "007", "1-2", "MAR1", "true", "'q"]
PLAIN = ["y1", "Marker 1", "a,b", "a;=c", 'say "hi"', "two\nlines", "débit (m³/s)"]


def test_names_stay_text_and_come_back_unchanged(tmp_path):
    values = np.column_stack([[0.0, 0.1], np.random.default_rng(0).normal(size=(2, 19))])
    write_table(tmp_path / "y.csv", ["t", *RISKY, *PLAIN], values)
    assert (tmp_path / "y.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "y.csv").open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.reader(file)) == ["t", *("'" + name for name in RISKY), *PLAIN]
    assert b'"a;=c"' in (tmp_path / "y.csv").read_bytes()
    signal = lf.read_signal(tmp_path / "y.csv")
    assert signal.names == (*RISKY, *PLAIN)
    np.testing.assert_array_equal(signal.values, values[:, 1:])


def test_text_in_the_rows_is_guarded_but_negative_numbers_are_not():
    stream = io.StringIO()
    write_table(stream, ["name", "k", "gain"], [["-y", -1, -0.5]])
    assert stream.getvalue() == "name,k,gain\n'-y,-1,-0.5\n"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "y.csv").write_text("old")
    with pytest.raises(lf.InputError, match="complex"):
        write_table(tmp_path / "y.csv", ["y"], [[1.0], [1j]])
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
