"""Modes in files: any number of ranks, versions, damage, and the system they belong to."""

import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from file_checks import A1, A, B, C, E, on_root

import ltpfloq as lf
from ltpfloq.archive import write_archive
from ltpfloq.io.load import is_saved
from ltpfloq.modes import storage, streamed_archive
from ltpfloq.system.matrices import Rows
from ltpfloq.system.team import Team
from reference_systems import assert_exponents, markus_yamabe

pytestmark = pytest.mark.three_ranks
KEPT = Path(__file__).parent / "saved"
SMALL = ("exponents", "dominance", "residuals", "errors", "multipliers", "R", "harmonics", "omega")
SEARCH = ("verdict", "complete", "evidence", "iterations", "check_iterations", "solves", "history")


def first_order(**options):
    return lf.LTPSystem([A, (A1 / 4, np.cos)], B, C, E, omega=1.0, **options)


def second_order(**options):
    stiffness = [A @ A.T, (A1 + A1.T, lambda t: np.cos(9 * t))]
    return lf.LTPSystem.second_order(E, E / 5, stiffness, B, C, omega=9.0, **options)


def rows_of(whole, system):
    """This rank's rows of a serial array, whose rows go field by field."""
    fields, rows = system._core.fields, system.rows
    parts = np.split(whole, fields)
    return np.vstack([part[rows.start // fields : rows.stop // fields] for part in parts])


@pytest.fixture(scope="module")
def modes():
    return lf.all_modes(first_order(comm=Team.alone()))


@pytest.mark.mpi
@pytest.mark.parametrize("build", [first_order, second_order])
def test_from_one_rank_to_all_and_back(shared_tmp, monkeypatch, build):
    monkeypatch.setattr(streamed_archive, "CHUNK_BYTES", 1200)
    serial, system = lf.all_modes(build(comm=Team.alone())), build()
    on_root(lambda: serial.save(shared_tmp / "one.npz"))
    for loaded in (lf.load(shared_tmp / "one.npz"), lf.load(shared_tmp / "one.npz", system=system)):
        np.testing.assert_allclose(loaded.P(0.3), rows_of(serial.P(0.3), system), atol=1e-13)
        np.testing.assert_allclose(loaded.Q(0.3), rows_of(serial.Q(0.3), system), atol=1e-13)
    loaded.save(shared_tmp / "all.npz")
    again = lf.load(shared_tmp / "all.npz", system=build(comm=Team.alone()))
    np.testing.assert_array_equal(again.P(0.3), serial.P(0.3))
    np.testing.assert_array_equal(again.Q(0.3), serial.Q(0.3))
    for name in SMALL:
        np.testing.assert_array_equal(getattr(again, name), getattr(serial, name))


@pytest.mark.mpi
def test_into_a_layout_where_one_rank_owns_every_row(shared_tmp, modes):
    team = Team.of()
    mine = slice(None) if team.rank == team.size - 1 else slice(0)
    system = lf.LTPSystem({0: Rows(A[mine], (5, 5)), 1: A1 / 8, -1: A1 / 8}, E=E, omega=1.0)
    on_root(lambda: modes.save(shared_tmp / "m"))
    loaded = lf.load(shared_tmp / "m", system=system)
    np.testing.assert_allclose(loaded.P(0.3), modes.P(0.3)[mine], atol=1e-13)
    loaded.save(shared_tmp / "again")
    np.testing.assert_array_equal(lf.load(shared_tmp / "again", comm=Team.alone()).Q(1), modes.Q(1))


def test_the_record_of_a_search_is_kept(tmp_path):
    found = lf.dominant_modes(first_order(), count=2, method="sadpa")
    found.save(tmp_path / "m.npz")
    loaded = lf.load(tmp_path / "m.npz")
    assert repr(loaded) == repr(found)
    assert len(found.history) > 0
    for name in SEARCH:
        np.testing.assert_equal(getattr(loaded, name), getattr(found, name))


def test_blocks_in_a_scaled_basis_are_lifted(tmp_path, modes):
    class Turned:
        U = scipy.linalg.qr(A1)[0]

        def lift(self, coordinates):
            assert len(coordinates) == 1
            return self.U @ coordinates

    rows, columns = np.arange(1.0, 6.0)[:, None], np.arange(2.0, 7.0)[:, None]
    blocks = [
        replace(
            block,
            right=Turned.U.T @ (block.right / columns),
            left=Turned.U.T @ (block.left / rows),
            basis=Turned(),
            scales=(rows[:, 0], columns[:, 0]),
        )
        for block in modes._blocks
    ]
    lf.Modes(blocks, [1.0] * len(blocks), omega=1.0, system=modes._system).save(tmp_path / "m")
    np.testing.assert_allclose(lf.load(tmp_path / "m").P(0.3), modes.P(0.3), atol=1e-12)
    np.testing.assert_allclose(lf.load(tmp_path / "m").Q(0.3), modes.Q(0.3), atol=1e-12)


def test_a_jordan_block_no_ports_and_no_modes(tmp_path):
    system = lf.LTPSystem([[-1.0, 1.0], [0.0, -1.0]])
    lf.all_modes(system).save(tmp_path / "m")
    loaded = lf.load(tmp_path / "m")
    rebuilt = loaded.P(0) @ loaded.R @ loaded.Q(0).conj().T
    np.testing.assert_allclose(rebuilt, [[-1, 1], [0, -1]], atol=1e-10)
    assert np.isnan(loaded.dominance).all()
    lf.Modes([], [], omega=0.0, system=system._core).save(tmp_path / "m")
    assert lf.load(tmp_path / "m").P(0).shape == (2, 0)


def test_a_conjugate_partner_is_not_stored(tmp_path):
    lf.all_modes(lf.LTPSystem([[-1.0, 2.0], [-2.0, -1.0]])).save(tmp_path / "m")
    with np.load(tmp_path / "m") as archive:
        assert [name for name in archive if name.startswith("right")] == ["right_0"]
    loaded = lf.load(tmp_path / "m")
    rebuilt = loaded.P(0) @ loaded.R @ loaded.Q(0).conj().T
    np.testing.assert_allclose(rebuilt, [[-1, 2], [-2, -1]], atol=1e-12)


def square(duty):
    return lambda t: float(t % 1.0 < duty)


STIFF = np.diag([-1e-4, -1e6])


@pytest.mark.parametrize(
    ("mine", "other", "message"),
    [
        ({"A": A}, {"A": A[:3, :3]}, "it has 5 states, and this one 3"),
        ({"A": A, "omega": 1}, {"A": A, "omega": 1.001}, "its omega is 1,"),
        ({"A": A}, {"A": A.T}, "entries of A differ"),
        ({"A": A}, {"A": A, "E": (1 + 1e-8) * np.eye(5)}, "entries of E differ"),
        ({"A": STIFF}, {"A": STIFF + np.diag([1e-11, 0])}, "entries of A differ"),
        (
            {"A": [-1, (1, square(0.5))], "period": 1},
            {"A": [-1, (1, lambda t: square(0.5)(t + 0.01))], "period": 1},
            "entries of A differ",
        ),
    ],
)
def test_another_system_is_refused(tmp_path, mine, other, message):
    core = lf.LTPSystem(**mine)._core
    lf.Modes([], [], omega=core.omega, system=core).save(tmp_path / "m")
    assert len(lf.load(tmp_path / "m", system=lf.LTPSystem(**mine))) == 0
    with pytest.raises(lf.InputError, match=f"belongs to another system: .*{message}"):
        lf.load(tmp_path / "m", system=lf.LTPSystem(**other))
    with pytest.raises(lf.InputError, match="belongs to another system"):
        storage.blocks_for(lf.load(tmp_path / "m"), lf.LTPSystem(**other)._core)


def test_damage_anywhere_is_found_or_harmless(tmp_path):
    original, path = lf.load(KEPT / "modes_v1.npz"), tmp_path / "m.npz"
    contents = (KEPT / "modes_v1.npz").read_bytes()
    refused = 0
    for at in range(0, len(contents), 97):
        path.write_bytes(contents[:at] + bytes([contents[at] ^ 0x14]) + contents[at + 1 :])
        try:
            loaded = lf.load(path)
        except lf.InputError:
            refused += 1
        else:
            assert repr(loaded) == repr(original)
            np.testing.assert_array_equal(loaded.P(1), original.P(1))
            np.testing.assert_array_equal(loaded.Q(1), original.Q(1))
    assert refused > len(contents) / 97 / 2


@pytest.mark.mpi
def test_bad_files_are_refused_on_every_rank(shared_tmp):
    contents = (KEPT / "modes_v1.npz").read_bytes()

    def write():
        (shared_tmp / "cut").write_bytes(contents[:-40])
        at = contents.index(b"left_1.npy") - 100
        (shared_tmp / "flipped").write_bytes(contents[:at] + b"wrong" + contents[at + 5 :])
        write_archive(shared_tmp / "newer", "modes", 2, {})
        write_archive(shared_tmp / "hollow", "modes", 1, {"record": "{}"})
        np.savez(shared_tmp / "plain.npz", A=A)

    on_root(write)
    for name, message in [
        ("cut", "damaged"),
        ("flipped", "damaged: Bad CRC"),
        ("newer", "format version 2.*upgrade"),
        ("hollow", "its record is not valid"),
        ("plain.npz", "not saved by ltpfloq"),
        ("absent", "no such file"),
    ]:
        with pytest.raises(lf.InputError, match=message):
            lf.load(shared_tmp / name)
    assert is_saved(shared_tmp / "newer")
    assert not is_saved(shared_tmp / "plain.npz")


@pytest.mark.mpi
def test_a_failed_write_raises_on_every_rank_and_keeps_the_old_file(shared_tmp, monkeypatch):
    loaded, opened = lf.load(KEPT / "modes_v1.npz"), zipfile.ZipFile.open

    def full_disk(self, name, *arguments, **options):
        if name == "left_0.npy":
            raise OSError(28, "No space left on device")
        return opened(self, name, *arguments, **options)

    on_root(lambda: (shared_tmp / "m").write_text("old"))
    monkeypatch.setattr(zipfile.ZipFile, "open", full_disk)
    with pytest.raises(lf.InputError, match=r"cannot write .*No space left"):
        loaded.save(shared_tmp / "m")
    with pytest.raises(lf.InputError, match="cannot write"):
        loaded.save(shared_tmp / "absent" / "m")
    assert Team.of().on_root(lambda: [file.read_text() for file in shared_tmp.iterdir()]) == ["old"]


def test_a_saved_model_is_loaded_as_a_model_and_never_as_a_system(tmp_path):
    system = lf.LTPSystem([-2.0, (1.0, np.cos)], 1.0, 1.0, omega=1.0)
    lf.reduce(system, order=1, method="modal").save(tmp_path / "rom.npz")
    model = lf.load(tmp_path / "rom.npz")
    assert isinstance(model, lf.ReducedModel)
    assert_exponents(model.exponents, [-2.0])
    with pytest.raises(lf.InputError, match="a result that ltpfloq saved, not a system"):
        lf.load_system(tmp_path / "rom.npz")


def test_loaded_modes_make_a_model_of_their_own_system_only(tmp_path):
    system = lf.LTPSystem(np.diag([-1.0, -5.0]), [1.0, 2.0], [3.0, 4.0])
    lf.all_modes(system).save(tmp_path / "m.npz")
    model = lf.reduce(system, modes=lf.load(tmp_path / "m.npz"))
    assert model.phv(1.0).item() == pytest.approx(3 / 2 + 8 / 6)
    other = lf.LTPSystem(np.diag([-1.0, -6.0]), [1.0, 2.0], [3.0, 4.0])
    with pytest.raises(lf.InputError, match="another system"):
        lf.reduce(other, modes=lf.load(tmp_path / "m.npz"))


def test_modes_of_format_version_1_still_load():
    loaded = lf.load(KEPT / "modes_v1.npz", system=markus_yamabe())
    assert_exponents(loaded.exponents, [0.5 + 1j, -1 + 1j], omega=2.0, ordered=False)
    growing = int(np.argmax(loaded.exponents.real))
    start, later = (loaded.P(t)[:, growing] * np.exp(loaded.exponents[growing] * t) for t in (0, 1))
    np.testing.assert_allclose(later / start[0], np.exp(0.5) * np.array([np.cos(1), -np.sin(1)]))
    np.testing.assert_allclose(loaded.Q(0.4).conj().T @ loaded.P(0.4), np.eye(2), atol=1e-9)
