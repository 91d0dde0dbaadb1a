"""Monte Carlo is commissioned on request, from the same scans."""

from pathlib import Path

import pytest

FIELD = "compute-dose", "--field", "10x10", "--algorithm", "mc", "--voxel", 2, "--points", "p.csv", "--json"


def test_it_gives_the_calibration_and_the_depth_doses_once_it_is_commissioned(tps, demo_beams):
    beam = "--beam-data", demo_beams
    Path("p.csv").write_text("x_cm,y_cm,depth_cm\n0,0,10\n")
    refused = tps(*FIELD, *beam)
    assert refused.code == 2 and "generate-beam-parameters --algorithm mc" in " ".join(refused.err.split())

    assert tps("generate-beam-parameters", *beam, "--detector-mm", 2.5, "--algorithm", "mc").code == 0
    found = tps(*FIELD, *beam, "--uncertainty", 0.3, "--seed", 5).json
    assert found["points"][0]["dose_gy"] == pytest.approx(0.657, rel=0.01)
    assert tps("compare-poly-ca", *beam, "--algorithm", "mc", "--tolerance", 1).code == 0
