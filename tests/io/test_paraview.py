"""Mode shapes for ParaView, read back from the XML and compared with closed forms."""

import base64
import xml.etree.ElementTree as ET
import zlib

import numpy as np
import pytest
import scipy.sparse as sp

import ltpfloq as lf
from ltpfloq.system.team import Team

pytestmark = pytest.mark.three_ranks
TYPES = {"Float32": "<f4", "Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
X, Y = (axis.ravel() for axis in np.meshgrid([0.2, 0.4, 0.6], [0.2, 0.4, 0.6, 0.8], indexing="ij"))
POINTS = np.column_stack([X, Y])
TRIANGLES = np.array([[i, i + 4, i + 5] for i in (0, 1, 2, 4, 5, 6)])


def profile(x, y):
    return np.sin(np.pi * x / 0.8) * np.sin(np.pi * y)


def laplacian():
    def second(m):
        return sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (m, m))

    return sp.kronsum(second(4), second(3))


@pytest.fixture(scope="module")
def modes():
    """The first is profile(x, y) exp(sin t)."""
    return lf.all_modes(lf.LTPSystem([laplacian(), (sp.eye(12), np.cos)], omega=1.0))


def frames_of(path):
    """For each time, the arrays of all its pieces, with cells as their corners' coordinates."""
    frames = {}
    for entry in ET.parse(path).iter("DataSet"):
        whole, pieces = path.parent / entry.get("file"), []
        for piece in ET.parse(whole).iter("Piece"):
            arrays = {}
            for array in ET.parse(whole.parent / piece.get("Source")).iter("DataArray"):
                values = zlib.decompress(base64.b64decode(array.text[44:]))
                values = np.frombuffer(values, TYPES[array.get("type")])
                arrays[array.get("Name")] = values.reshape(-1, int(array.get("NumberOfComponents")))
            arrays["cells"] = arrays["points"][
                arrays["connectivity"].reshape(len(arrays["types"]), -1)
            ]
            pieces.append(arrays)
        frames[float(entry.get("timestep"))] = {
            name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]
        }
    return frames


def assert_first_mode(frames):
    ratios = [
        frame["mode 1 real"][:, 0] / (profile(*frame["points"].T[:2]) * np.exp(np.sin(t)))
        for t, frame in frames.items()
    ]
    np.testing.assert_allclose(np.array(ratios) / ratios[0][0], 1, rtol=1e-5)


@pytest.mark.mpi
def test_a_grid(shared_tmp, modes):
    path = lf.write_paraview(shared_tmp / "a & b", modes, shape=(3, 4), frames=4, which=[0, 2])
    frames = frames_of(path)
    assert path.name == "a & b.pvd"
    np.testing.assert_allclose(list(frames), np.arange(4) * np.pi / 2)
    assert_first_mode(frames)
    assert {name for name in frames[0] if "real" in name} == {"mode 1 real", "mode 3 real"}
    assert frames[0]["types"].ravel().tolist() == [9] * 6
    edges = frames[0]["cells"][..., :2] - frames[0]["cells"][:, :1, :2]
    np.testing.assert_allclose(edges, [[[0, 0], [0.2, 0], [0.2, 0.2], [0, 0.2]]] * 6, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("distributed", [False, True])
def test_a_mesh_given_whole_or_rank_by_rank(shared_tmp, modes, distributed):
    team, layout, points, cells = Team.of(), modes._system.layout, POINTS, TRIANGLES
    if distributed:
        points, cells = POINTS[layout.start : layout.stop], TRIANGLES[team.rank :: team.size]
    path = lf.write_paraview(shared_tmp / "m.pvd", modes, points=points, cells=cells, frames=2)
    frames = frames_of(path)
    assert_first_mode(frames)
    assert sorted(frames[0]["cells"][..., :2].tolist()) == sorted(POINTS[TRIANGLES].tolist())
    assert set(frames[0]["types"].ravel()) == {5}


@pytest.mark.mpi
def test_components_and_fixed_points(shared_tmp, modes):
    points, states = [[0.0, 0.0], *POINTS[:6]], [[-1, -1], *([i, i + 6] for i in range(6))]
    path = lf.write_paraview(shared_tmp / "m", modes, points=points, states=states, frames=1)
    values = frames_of(path)[0]["mode 1 real"]
    expected = np.vstack([[0, 0], profile(X, Y).reshape(2, 6).T])
    np.testing.assert_allclose(values / values[1, 0], expected / expected[1, 0], rtol=1e-5)


@pytest.mark.mpi
def test_loaded_modes_of_a_constant_second_order_system(shared_tmp):
    damping = laplacian() @ laplacian() / 100
    lf.all_modes(lf.LTPSystem.second_order(None, damping, -laplacian())).save(shared_tmp / "m.npz")
    path = lf.write_paraview(
        shared_tmp / "m", lf.load(shared_tmp / "m.npz"), points=POINTS, which=0
    )
    (frame,) = frames_of(path).values()
    ratios = (frame["mode 1 real"] + 1j * frame["mode 1 imag"])[:, 0] / profile(X, Y)
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-5)


def test_writing_again_replaces_only_its_own_files(tmp_path, modes):
    lf.write_paraview(tmp_path / "m", modes, shape=12, frames=3)
    (tmp_path / "m_frames" / "notes.vtu").write_text("mine")
    frames = frames_of(lf.write_paraview(tmp_path / "m", modes, shape=(2, 2, 3), frames=1))
    assert frames[0]["types"].ravel().tolist() == [12, 12]
    assert len(list((tmp_path / "m_frames").iterdir())) == 3


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give points, or the shape"),
        ({"shape": (3, 3)}, "9 points for 12 states"),
        ({"points": POINTS.T}, r"points must be real, of shape .* \(2, 12\)"),
        ({"points": POINTS, "cells": TRIANGLES + 1}, "cells must count from 0 and stay below 12"),
        ({"points": POINTS, "cells": TRIANGLES.T}, "transpose it"),
        ({"points": POINTS, "cells": TRIANGLES, "cell_type": "quad"}, "does not fit quad"),
        ({"shape": 12, "which": [12]}, "which must pick some of the 12 modes"),
        ({"shape": 12, "frames": 0}, "frames must be an integer"),
    ],
)
def test_bad_arguments(shared_tmp, modes, options, message):
    with pytest.raises(lf.InputError, match=message):
        lf.write_paraview(shared_tmp / "m", modes, **options)
    assert list(shared_tmp.iterdir()) == []
