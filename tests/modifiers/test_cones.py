"""Cones on the synthetic linac, which scans them by a plain sum over a round fluence."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from scipy.special import ndtr

from tests.commissioning.synthetic_linac import GRID_CM, SSD_CM, SyntheticLinac
from tps_cli import Calculation, Field, Phantom
from tps_cli.commissioning.accessories import read_accessories, with_accessories
from tps_cli.commissioning.commission import commission
from tps_cli.commissioning.review import review_accessory
from tps_cli.core.notices import collect_warnings
from tps_cli.engines.registry import find_engine
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.tables import write_table

DIAMETERS_MM = (7.5, 15)


@dataclass(frozen=True)
class Coned(SyntheticLinac):
    diameter_mm: float = 10

    @cache  # noqa: B019
    def fluence(self, *_):
        radius_cm = np.hypot(GRID_CM, GRID_CM[:, None])
        return 0.93 * ndtr((self.diameter_mm / 20 - radius_cm) / 0.09) + 0.004 * (radius_cm < 2.5)

    def at(self, x_cm, depth_cm):
        x_cm = np.atleast_1d(x_cm)
        return self.dose((1, 1), x_cm, 0 * x_cm, depth_cm) / SyntheticLinac().dose((10, 10), 0, 0, 10)


@pytest.fixture(scope="module")
def commissioned(tmp_path_factory):
    linac, cones = SyntheticLinac(), [Coned(diameter_mm=mm) for mm in DIAMETERS_MM]
    folder, across_cm = BeamFolder(tmp_path_factory.mktemp("cones"), linac.energy), np.arange(-40, 41) / 20
    tables = {
        "pdd": (
            ("depth_cm", "dose"),
            lambda cone: [(cm, *cone.at(0, cm)) for cm in np.r_[0.1:3:0.1, 3:30.1:1]],
        ),
        "profiles": (
            ("depth_cm", "detector_mm", "position_cm", "dose"),
            lambda cone: [(5, 0, *row) for row in zip(across_cm, cone.at(across_cm, 5), strict=True)],
        ),
        "output_factors": (("depth_cm", "factor"), lambda cone: [(10, *cone.at(0, 10))]),
    }
    for name, (columns, rows_of) in tables.items():
        rows = [(cone.diameter_mm, SSD_CM, *row) for cone in cones for row in rows_of(cone)]
        write_table(folder.path / f"cone_{name}.csv", ("cone_mm", "ssd_cm", *columns), rows)
    with collect_warnings():
        measured = replace(linac.measurements(), accessories=read_accessories(folder, 100))
        return with_accessories(commission(measured), measured), measured


def test_each_cone_gives_its_scans_back(commissioned):
    model, measured = commissioned
    for cone in measured.accessories:
        review = review_accessory(model, cone)
        assert max(abs(found.difference_percent) for found in review.factors) < 0.5
        assert review.passed
        assert max(found.edge_mm for found in review.profiles) < 0.3


@pytest.mark.parametrize("algorithm", ["cc", "pb"])
@pytest.mark.parametrize("diameter_mm", DIAMETERS_MM)
def test_the_default_dose_is_the_linacs_at_other_depths(commissioned, algorithm, diameter_mm):
    model, settings, tank = commissioned[0], Calculation(algorithm).settings(), Phantom(voxel_cm=1).patient()
    directions = Field((5, 5), cone_mm=diameter_mm, mu=100, ssd_cm=SSD_CM).directions(model, settings)
    points_cm = np.array([(0, 3, 0), (0, 20, 0.0)])
    with collect_warnings():
        dose = find_engine(algorithm).dose(tank, directions, model, settings, tank.grid, points_cm)
    expected = [0.78 * Coned(diameter_mm=diameter_mm).at(0, depth_cm)[0] for depth_cm in (3, 20)]
    assert dose.points_gy == pytest.approx(expected, rel=0.015)
