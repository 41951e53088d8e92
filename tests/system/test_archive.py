"""Files are written whole or not at all, and a bad archive is named as such."""

import os

import numpy as np
import pytest

import ltpfloq as lf
from ltpfloq.archive import archive_kind, read_archive, write_archive, write_atomically


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "result.dat"
    write_archive(path, "thing", 2, {"x": 1j * np.arange(100)})
    return path


def test_an_archive_comes_back_from_exactly_its_path(saved):
    assert list(saved.parent.iterdir()) == [saved]
    assert archive_kind(saved) == "thing"
    arrays = read_archive(saved, "thing", 3)
    assert arrays["format_version"] == 2
    assert np.array_equal(arrays["x"], 1j * np.arange(100))


def test_another_kind_or_a_newer_version_is_refused(saved):
    with pytest.raises(lf.InputError, match="holds 'thing', not 'model'"):
        read_archive(saved, "model", 2)
    with pytest.raises(lf.InputError, match=r"version 2.* up to version 1: upgrade"):
        read_archive(saved, "thing", 1)


def test_a_damaged_archive_is_refused_or_read_right(saved):
    whole, refused = saved.read_bytes(), 0
    for position in range(0, len(whole), 7):
        saved.write_bytes(
            whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :]
        )
        try:
            arrays = read_archive(saved, "thing", 2)
        except lf.InputError:
            refused += 1
        else:
            assert np.array_equal(arrays["x"], 1j * np.arange(100))
    assert refused > 200
    saved.write_bytes(whole[:-30])
    with pytest.raises(lf.InputError, match="damaged"):
        read_archive(saved, "thing", 2)


def test_foreign_files_are_refused_and_nothing_is_unpickled(tmp_path):
    path = tmp_path / "other.npz"
    with pytest.raises(lf.InputError, match="no such file"):
        archive_kind(path)
    np.savez(path, x=1)
    with pytest.raises(lf.InputError, match="not saved by ltpfloq"):
        archive_kind(path)
    write_archive(path, "thing", 1, {"x": np.array([{}])})
    with pytest.raises(lf.InputError, match="allow_pickle"):
        read_archive(path, "thing", 1)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(saved):
    def interrupted():
        with write_atomically(saved) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    before = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


@pytest.mark.parametrize("name", ["missing/file.npz", "result.dat/file.npz", ".", "x" * 300, "\0"])
def test_a_place_that_cannot_be_written_is_an_input_error(saved, name):
    with pytest.raises(lf.InputError, match="cannot write"):
        write_archive(saved.parent / name, "thing", 1, {})
    assert list(saved.parent.iterdir()) == [saved]


def test_a_link_is_written_through_and_permissions_are_kept(saved):
    link = saved.with_name("link.npz")
    link.symlink_to(saved)
    saved.chmod(0o600)
    write_archive(link, "other", 1, {})
    assert link.is_symlink()
    assert archive_kind(saved) == "other"
    assert saved.stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with pytest.raises(lf.InputError, match="not a regular file"):
        write_archive(pipe, "thing", 1, {})
    assert pipe.is_fifo()
