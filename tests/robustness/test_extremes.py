"""Options at and beyond their limits give a finite dose or a cause."""

import pytest

from tests.robustness.conftest import DOSE, SMALL

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--phantom 200x200x200 --voxel 0.02 --field 5x5", "larger voxels"),
        ("--phantom 200x200x200 --voxel 5 --field 5x5 --gantry 180", "of the source"),
        ("--field 5x5 --mu nan", "the MU is nan"),
        ("--jaws 20:25:20:25 --prescribe 2", "the field"),
    ],
)
def test_refused(tps, options, said):
    run = tps("compute-dose", *SMALL, *options.split(), "--points", "points.csv", "--json")
    assert (run.code, run.out) == (2, "") and said in run.err


@pytest.mark.parametrize("algorithm", ["pb", "cc"])
@pytest.mark.parametrize("options", ["--slab 0:8:0", "--slab 0:8:20", "--ssd 30", "--ssd 300 --gantry 90"])
def test_computed(tps, options, algorithm):
    found = tps(*DOSE, *options.split(), "--algorithm", algorithm, "--points", "points.csv", "--json").json
    dose_gy = found["points"][0]["dose_gy"]
    assert 0 <= dose_gy < 12  # 1 Gy at 100 cm, by the inverse square at 30 cm
    assert ("misses the body" in str(found["warnings"])) == ("--gantry" in options)
