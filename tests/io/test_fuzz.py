"""Whatever is done to a file, a reader gives a result or a one-line InputError."""

import gzip
import io
import random
import re
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_checks import A1, A, B, C, D, fast6_text, matrix_market, openfast_text, petsc_bytes

import ltpfloq as lf

WORDS = [b"", b"-1", b"0", b"9" * 11, b"1e999", b"1e300", b"nan", b"****", b'"', b"[", b"{}", b"|"]
WORDS += [b"\n", b"\xff", b",", b";", b"true", b"[]", b"\xe2\x88\x92", b"#", b"1.5", b"[[1]]"]
MANIFEST = b"""period = 2.0
input_names = ["u"]
B = { matrix = [[1], [2]], scale = 2, transpose = false }
C.snapshots = [[[1, 0]], [[0, 1]], [[1, 1]]]
C.times = [0, 0.5, 1.2]
E.harmonics = { 0 = [[1, 0], [0, 1]], 1 = [[0.1, 0], [0, 0]] }
A.terms = [[[-1, 0], [0, -2]], { matrix = [[0, 1], [1, 0]], waveform = "cos", harmonic = 2 }]
"""


def written(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def samples():
    cells = np.empty(3, dtype=object)
    cells[:] = [sp.csc_matrix(k * A) for k in (1, 2, 3)]
    nested = {"sys": {"A": cells, "B": B + 1j, "input_names": ["u", "v"]}, "T": 1.0}
    table = ({"A": A[:2, :2], "B": B[:2, :1], "Bd": B[:2, 1:]}, {"C": C[:1, :2]})
    table[1].update(D=D[:1, :1], Dd=D[:1, 1:])
    return {
        "A.mtx": matrix_market(A).encode(),
        "array.mtx": written(scipy.io.mmwrite, A + A.T, symmetry="symmetric"),
        "A.mtx.gz": gzip.compress(matrix_market(A).encode(), mtime=0),
        "A.petsc": petsc_bytes(A),
        "dense.petsc": petsc_bytes(A1, ">i8", ">c16", dense=True),
        "plain.mat": b"MATLAB".ljust(116) + written(scipy.io.savemat, nested)[116:],
        "packed.mat": written(scipy.io.savemat, nested, do_compression=True),
        "old.mat": written(scipy.io.savemat, {"A": sp.csc_matrix(A), "B": B}, format="4"),
        "system.npz": written(np.savez, A=A, B=B),
        "A.npy": written(np.save, A),
        "fast.lin": fast6_text(1, [table] * 2).encode(),
        "openfast.lin": openfast_text(0.0, {"A": A, "B": B, "C": C, "D": D}).encode(),
        "system.toml": MANIFEST,
        "u.csv": b'Test 1\n\ntime;"flow";heat\n(s);(l);(W)\n0;1,5;-2\n0,25;1.250,5;3e-3\n2;0;4\n',
    }


def mutated(contents, generator):
    data = bytearray(contents)
    for _ in range(generator.choice([1, 1, 2, 4])):
        at, kind = generator.randrange(len(data) + 1), generator.randrange(6)
        words = list(re.finditer(rb"[\w.+-]+", bytes(data)))
        if kind == 0:
            del data[at : at + generator.choice([1, 4, 30, len(data)])]
        elif kind == 1:
            data[at : at + 1] = bytes([generator.randrange(256)])
        elif kind == 2:
            value = generator.choice([0, 1, 7, 14, 255, 2**20, 2**31 - 1, 2**32 - 1])
            data[at & ~3 : (at & ~3) + 4] = value.to_bytes(4, generator.choice(["big", "little"]))
        elif kind == 3:
            lines = bytes(data).split(b"\n")
            lines[generator.randrange(len(lines))] = generator.choice([b"", *lines])
            data = bytearray(b"\n".join(lines))
        elif words:
            start, stop = generator.choice(words).span()
            data[start:stop] = generator.choice([*WORDS, generator.choice(words)[0]])
    return bytes(data)


@pytest.mark.parametrize("rounds", [40, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", samples())
def test_mutated_files(tmp_path, name, rounds):
    read = lf.read_signal if name.endswith(".csv") else lf.load_system
    contents, generator, path = samples()[name], random.Random(f"{name} {rounds}"), tmp_path / name
    errors = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lf.AccuracyWarning)
        for variant in [contents] + [mutated(contents, generator) for _ in range(rounds)]:
            path.write_bytes(variant)
            try:
                read(path)
            except lf.InputError as error:
                assert variant != contents
                errors.append(error)
    assert len(errors) > rounds // 10
    for error in errors:
        assert name in str(error)
        assert "\n" not in str(error)
        # Our own parsers must foresee a fault, and not merely be caught failing.
        if name.endswith((".mtx", ".petsc", ".lin", ".toml", ".csv")):
            assert not isinstance(error.__cause__, LookupError | TypeError | AttributeError)
