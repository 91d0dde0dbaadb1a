"""The same curves and spots, as MATLAB and a planning system save them."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.dicom.rtdose import write_dose
from tps_cli.proton.bortfeld import depth_dose
from tps_cli.proton.files.curves import read_depth_doses
from tps_cli.proton.files.spots import read_spot

DEPTH_MM = np.arange(1.0, 120, 2)
DOSES = np.array([depth_dose([r, 0.25, 0.1, 1], DEPTH_MM / 10) for r in (10, 7)])
X_MM, Y_MM = np.arange(-20.0, 21, 2), np.arange(-16.0, 17, 2)
SPOT = DOSES[0][:, None, None] * np.exp(-((X_MM - 3) ** 2) / 50 - (Y_MM[:, None] + 2) ** 2 / 32)


@pytest.fixture(autouse=True)
def warnings():
    with collect_warnings() as collected:
        yield collected


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(values).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [savemat, save_73])
@pytest.mark.parametrize(
    ("variables", "spacing_mm"),
    [
        ({"dose": DOSES, "depth_mm": DEPTH_MM}, None),
        ({"gains": DOSES.T, "depth": DEPTH_MM}, None),
        ({"IDD": DOSES.T, "z_cm": DEPTH_MM / 10, "picture": np.ones((99, 99))}, None),
        ({"idds": DOSES.T, "E": [118, 96], "dz": 2}, None),
        ({"a": DOSES}, 2),
        ({"a": DOSES.T}, 2),
        ({"table": np.c_[DEPTH_MM, DOSES.T]}, None),
        ({"high": DOSES[0], "low": DOSES[1], "depths": DEPTH_MM}, None),
    ],
)
def test_matlab_depth_doses_in_any_usual_layout(tmp_path, save, variables, spacing_mm):
    save(tmp_path / "a.mat", variables)
    for curve, dose in zip(read_depth_doses([tmp_path / "a.mat"], spacing_mm), DOSES, strict=True):
        assert curve.position_cm == pytest.approx(DEPTH_MM / 10) and curve.dose == pytest.approx(dose)


def test_a_matrad_machine_gives_a_curve_for_each_energy(tmp_path, warnings):
    rows = [(DEPTH_MM[:n], dose[:n], DEPTH_MM[:n] / 9) for dose, n in zip(DOSES, (60, 45), strict=True)]
    data = np.array(rows, [("depths", "O"), ("Z", "O"), ("sigma", "O")])
    savemat(tmp_path / "a.mat", {"machine": {"meta": {"LUT": np.ones((2, 2))}, "data": data}})
    first, second = read_depth_doses([tmp_path / "a.mat"])
    assert (first.name, second.name) == ("machine.data(1)", "machine.data(2)")
    assert second.dose == pytest.approx(DOSES[1][:45]) and "in mm" in warnings[0]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 1, 0)])
def test_a_matlab_volume_in_any_order(tmp_path, order):
    savemat(tmp_path / "a.mat", {"D": SPOT.transpose(order), "x_mm": X_MM, "y_mm": Y_MM})
    spot = read_spot(tmp_path / "a.mat", [2])
    assert spot.dose == pytest.approx(SPOT) and spot.depth_cm == pytest.approx(DEPTH_MM / 10)


@pytest.mark.parametrize("size", [0, 20, 300])
def test_a_cut_matlab_file_is_refused(tmp_path, size):
    savemat(path := tmp_path / "a.mat", {"dose": DOSES})
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match="MATLAB"):
        read_depth_doses([path], 2)


def rtdose(path, values):
    write_dose(path, Volume(Grid((-2, -2, -2), (0.2,) * 3, values.shape[::-1]), values.astype(np.float32)))
    return path


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("way", [1, -1])
def test_an_rtdose_s_beam_may_enter_by_any_face_after_air(tmp_path, axis, way):
    path = rtdose(tmp_path / "dose", np.moveaxis(np.pad(SPOT, [(4, 0), (0, 0), (0, 0)])[::way], 0, axis))
    spot, (curve,) = read_spot(path), read_depth_doses([path])
    assert spot.dose == pytest.approx(SPOT, abs=SPOT.max() / 6e4) and spot.x_cm == pytest.approx(X_MM / 10)
    assert curve.position_cm == pytest.approx(DEPTH_MM / 10)
    assert curve.dose[:50] == pytest.approx(DOSES[0][:50] * 2 * np.pi * 5 * 4, rel=2e-3)


def test_a_plane_is_an_image_and_a_slanting_beam_is_refused(tmp_path):
    assert read_spot(rtdose(tmp_path / "a", SPOT[:1])).depth_cm is None
    slanting = np.array([np.roll(plane, index // 10 - 3, axis=1) for index, plane in enumerate(SPOT)])
    with pytest.raises(InputError, match="6° off"):
        read_spot(rtdose(tmp_path / "b", slanting))


def test_the_commands_fit_them(tps, tmp_path):
    savemat("idds.mat", {"idds": DOSES.T, "depth_mm": DEPTH_MM})
    ranges = [
        curve["peaks"][0]["range_mm"] for curve in tps("fit-bragg", "idds.mat", "--json").json["curves"]
    ]
    assert ranges == pytest.approx([100, 70], abs=0.01)
    spot = tps("fit-spot", rtdose(tmp_path / "dose.dcm", SPOT[::-1]), "--components", 1, "--json").json
    assert spot["depth_dose"]["peaks"][0]["range_mm"] == pytest.approx(100, abs=0.05)
