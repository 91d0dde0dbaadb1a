import numpy as np
import pytest

from tps_cli.core.errors import InputError
from tps_cli.formats.points import read_points


@pytest.mark.parametrize(
    ("text", "phantom"),
    [
        ("x_cm,y_cm,depth_cm\n1,2,3\n", True),
        ("name;Depth (cm);X (cm);Y (cm)\niso;3,0;1;2\n", None),
        ("x_mm,y_mm,z_mm\n10,30,20\n", False),
        ("# not x_cm,y_cm,depth_cm\nz_mm,x_mm,y_mm\n20,10,30\n", None),
    ],
)
def test_points_come_back_as_dicom_cm(tmp_path, text, phantom):
    (tmp_path / "p.csv").write_text(text)
    assert read_points(tmp_path / "p.csv", phantom=phantom).tolist() == [[1, 3, 2]]


@pytest.mark.parametrize(
    ("text", "phantom", "message"),
    [
        ("x_mm,y_mm,z_mm\n1,2,3\n", True, "x_cm,y_cm,depth_cm"),
        ("x_cm,y_cm,depth_cm\n1,2,3\n", False, "x_mm,y_mm,z_mm"),
        ("x_cm,y_cm\n1,2\n", None, "no column depth_cm"),
        ("x_mm,y_mm,z_mm\n1,2,3\n1,nan,3\n", None, "line 3"),
        ("x_mm,y_mm,z_mm\n1,2,1e30\n", None, "unit"),
    ],
)
def test_bad_points_are_refused(tmp_path, text, phantom, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "p.csv", phantom=phantom)


def test_points_as_numpy_saves_them(tmp_path):
    np.savetxt(tmp_path / "a.csv", [[1, 2, 3]], delimiter=",", header="x_cm,y_cm,depth_cm")
    assert read_points(tmp_path / "a.csv").tolist() == [[1, 3, 2]]
