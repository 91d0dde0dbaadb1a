import shutil
from pathlib import Path

import matplotlib.font_manager  # noqa: F401 (before the home folder is replaced, or it lists the fonts anew)
import pytest

STORED = Path(__file__).parents[1] / "stored"
SMALL = ("--phantom", "8x8x8", "--voxel", 1, "--spacing", 1, "--algorithm", "pb")
DOSE = ("compute-dose", *SMALL, "--field", "4x4")


@pytest.fixture
def workspace(tps, tmp_path):
    """The current folder, holding a commissioned beam, beamlets, an EPID kernel and one point."""
    shutil.copytree(STORED / "beam-v1", tmp_path, dirs_exist_ok=True)
    shutil.copy(STORED / "beamlets-v1.h5", tmp_path / "beamlets.h5")
    shutil.copy(STORED / "epid-kernel-v1.json", tmp_path / "kernel.json")
    (tmp_path / "points.csv").write_text("x_cm,y_cm,depth_cm\n0,0,4\n")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
