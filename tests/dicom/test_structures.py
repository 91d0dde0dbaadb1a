import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

from tests.dicom import makers as m
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid
from tps_cli.core.structures import ContourSlab
from tps_cli.dose.case import load_case
from tps_cli.formats.dicom.rtstruct import read_structures

GRID = Grid.covering((-4, -4, -1), (4, 4, 1), 0.05)
SQUARE = m.rectangle(-10, 10, -10, 10)


@pytest.fixture
def read(tmp_path):
    return lambda *rois, **options: read_structures(m.save(m.rtstruct(*rois), tmp_path / "s", **options))


@given(st.integers(0, 10_000), st.integers(3, 12))
def test_the_fill_agrees_with_counting_crossings_point_by_point(seed, corners):
    polygon = np.random.default_rng(seed).uniform(-3, 3, (corners, 2))
    grid = Grid((-2.1, -1.3, 0), (0.31, 0.23, 1), (13, 15, 1))
    expected = np.zeros(grid.shape[1:], bool)
    for row, y in enumerate(grid.axes_cm[1]):
        for column, x in enumerate(grid.axes_cm[0]):
            for (x1, y1), (x2, y2) in zip(polygon, np.roll(polygon, 1, axis=0), strict=True):
                if (x1 > x) != (x2 > x) and y1 + (x - x1) * (y2 - y1) / (x2 - x1) > y:  # a ray along y
                    expected[row, column] ^= True
    assert np.array_equal(ContourSlab(0, 0, 0, (polygon,)).mask(grid), expected)


def test_a_ring_is_hollow_whether_drawn_as_two_contours_or_as_a_keyhole(read):
    outer, hole = m.circle(30), np.array([(-5, -15), (20, 0), (-5, 15), (0, 0)])
    keyhole = np.vstack([outer, outer[:1], hole, hole[:1]])  # its channel crosses the hole's outline
    structures = read(
        m.roi("two", m.prism(outer, [-2, 0, 2]) + m.prism(hole, [-2, 0, 2])),
        m.roi("keyhole", m.prism(keyhole, [-2, 0, 2])),
    )
    two = structures.find("two").mask(GRID)
    assert two.sum() * GRID.voxel_cm3 == pytest.approx((np.pi * 9 - 3) * 0.6, rel=0.005)
    assert np.array_equal(two, structures.find("keyhole").mask(GRID))


def test_edges_through_voxel_centres_neither_gain_nor_lose_volume(read):
    cube = read(m.roi("cube", m.prism(SQUARE, np.arange(-9, 10, 2)))).find("cube")
    assert cube.mask(Grid((-3.3, -2.7, -1.9), (0.1, 0.1, 0.1), (60, 60, 40))).sum() == 20**3


def test_contour_planes_need_not_be_the_grids(read):
    cone = read(m.roi("cone", [m.prism(m.circle(20 + 2 * z), [z])[0] for z in (-3.3, -0.3, 2.7)])).find(
        "cone"
    )
    grid = Grid((-4, -4, -0.6), (0.05, 0.05, 0.2), (160, 160, 7))
    radii_mm = np.sqrt(cone.mask(grid).sum(axis=(1, 2)) * 0.25 / np.pi)
    assert radii_mm == pytest.approx([0, 13.4, 13.4, 19.4, 25.4, 25.4, 0], abs=0.1)


@pytest.mark.parametrize(
    ("planes", "kind", "thickness_mm"),
    [
        ([0, 2, 4, 20, 22], "PTV", 10),  # two parts
        ([0, 40], "PTV", 4),
        ([6], "PTV", 2),
        ([0, 4, 8, 12], "PTV", 16),  # drawn on every other slice
        ([0, 5, 10, 12, 14, 16], "PTV", 19.5),  # slices of two thicknesses
        ([0, 2, 4, 12, 14], "EXTERNAL", 16),  # a body has no breaks
    ],
)
def test_slabs_join_across_slices_but_not_across_breaks(planes, kind, thickness_mm, read):
    structures = read(m.roi("a", m.prism(SQUARE, planes), kind), m.roi("b", m.prism(SQUARE, range(0, 60, 2))))
    assert sum(s.high_cm - s.low_cm for s in structures.find("a").slabs) * 10 == pytest.approx(thickness_mm)


def test_contours_within_the_end_slices_are_kept_and_those_beyond_are_reported(tmp_path, said):
    within, beyond = (
        m.roi("within", m.prism(SQUARE, [-39.5, 39.5])),
        m.roi("beyond", m.prism(SQUARE, [38, 42])),
    )
    case = load_case(m.water_case(tmp_path, rois=[within, beyond]))  # slice centres reach 38 mm
    mask = case.structures.find("within").mask(Grid((0, 0, -3.8), (1, 1, 0.4), (1, 1, 20)))
    assert np.flatnonzero(mask).tolist() == [0, 19]
    assert said("1 of the 2 contoured planes of beyond") and not said("of within")


def test_empty_rois_and_points_do_not_stop_the_others(read):
    structures = read(
        m.roi("empty", []), m.roi("iso", [np.array([[1.0, 2, 3]])]), m.roi("a", m.prism(SQUARE, [0, 2]))
    )
    assert [roi.is_empty for roi in structures.rois] == [True, True, False]
    assert not structures.find("empty").mask(GRID).any()
    assert structures.find("ISO").points_cm == ((0.1, 0.2, 0.3),)
    assert structures.find("3").colour == (255, 128, 0)
    with pytest.raises(InputError, match=r"no ROI 'b'.*empty \(1\)"):
        structures.find("b")


def test_a_contour_too_long_for_an_explicit_decimal_string(read):
    long = read(m.roi("a", m.prism(m.circle(30, count=5000), [0, 2])), syntax=uid.ExplicitVRLittleEndian)
    assert long.rois[0].slabs[0].polygons[0].shape == (5000, 2)
