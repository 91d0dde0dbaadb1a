import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid
from scipy.spatial.transform import Rotation

from tests.dicom import makers as m
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.structures import ContourSlab
from tps_cli.dose.case import load_case
from tps_cli.evaluation.dvh import dose_volume_histogram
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


def volume_cm3(roi):
    """By the DVH's lines, which must agree with the mask."""
    exact = dose_volume_histogram(Volume(Grid((0, 0, 0), (20, 20, 20), (1, 1, 1)), np.ones((1, 1, 1))), roi)
    low, high = roi.bounds_cm
    size = (high - low) / (120, 120, 420)
    grid = Grid(tuple(low + size / 2), tuple(size), (120, 120, 420))
    assert roi.mask(grid).sum() * grid.voxel_cm3 == pytest.approx(exact.volume_cm3, rel=0.06)
    return exact.volume_cm3


SLICES = np.arange(-45.0, 46, 3)
UNEVEN = np.setdiff1d(SLICES, [-9, 3, 12])
MIDDLE = SLICES[12:19]
CLIPS = [m.prism(m.rectangle(x, x + 4, 0, 4), [z])[0] for x, z in ((-20, -9), (0, 0), (16, 9))]
SHAPES = {
    "on uneven slices": (m.prism(SQUARE, UNEVEN[10:20]), 15.6),
    "separate clips": (CLIPS, 0.144),
    "seeds in a row": (m.prism(m.rectangle(0, 4, 0, 4), [-9, 0, 9]), 0.144),
    "one plane": (m.prism(SQUARE, [0]), 1.2),
    "two planes": (m.prism(SQUARE, [0, 3]), 2.4),
    "fine planes in two parts": (m.prism(SQUARE, [*range(5), *range(8, 13)]), 4.0),
    "very fine planes": (m.prism(SQUARE, np.arange(20) * 0.3), 2.4),
    "every fifth slice": (m.prism(SQUARE, [-15, 0, 15]), 16.0),
    "holes off their plane": (m.prism(SQUARE, MIDDLE) + m.prism(SQUARE / 2, MIDDLE + 0.1), 6.3),
    "holes scattered": (m.prism(SQUARE, MIDDLE) + m.prism(SQUARE / 2, MIDDLE + 0.4 * np.cos(MIDDLE)), 6.3),
    "crossing": (m.prism(SQUARE, MIDDLE) + m.prism(SQUARE + (10, 0), MIDDLE), 12.6),
    "repeated": (m.prism(SQUARE, MIDDLE) + m.prism(np.roll(SQUARE, 1, axis=0)[::-1], [0]), 8.4),
    "nearly repeated": (m.prism(SQUARE, MIDDLE) + m.prism(SQUARE + (0.5, 0), MIDDLE), 8.61),
    "a hole twice": (
        m.prism(SQUARE, MIDDLE) + m.prism(SQUARE / 2, MIDDLE) + m.prism(SQUARE[::-1] / 2, MIDDLE),
        6.3,
    ),
    "an island in a hole": ([c for size in (1, 2, 4) for c in m.prism(SQUARE / size, MIDDLE)], 6.825),
}


@pytest.mark.parametrize("name", SHAPES)
def test_an_roi_has_its_own_volume_with_or_without_the_ct_and_whatever_the_others_hold(name, tmp_path):
    contours, expected_cm3 = SHAPES[name]
    slices = UNEVEN if "uneven" in name else SLICES
    body = m.roi("BODY", m.prism(6 * SQUARE, slices), "EXTERNAL")
    fine = m.roi("fine", m.prism(SQUARE, np.arange(-46, 46, 0.8)))
    path = m.save(m.rtstruct(m.roi(name, contours), body, fine), tmp_path / "s")
    for slices_cm in (None, slices / 10):
        assert volume_cm3(read_structures(path, slices_cm).rois[0]) == pytest.approx(expected_cm3, rel=0.002)


@given(st.integers(0, 10_000))
def test_crossing_outlines_unite(seed):
    centres = np.random.default_rng(seed).uniform(-1.5, 1.5, (3, 2))
    outlines = tuple(m.circle(1, x, y, count=12) for x, y in centres)
    expected = np.any([ContourSlab(0, 0, 0, (outline,)).mask(GRID) for outline in outlines], axis=0)
    assert np.count_nonzero(ContourSlab(0, 0, 0, outlines).mask(GRID) != expected) <= 3


@pytest.mark.parametrize(("kind", "expected_cm3"), [("INTERPOLATED_PLANAR", 12.6), ("CLOSEDPLANAR_XOR", 8.4)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_contours_count_by_their_geometric_type(kind, expected_cm3, tmp_path):
    dataset = m.rtstruct(m.roi("a", SHAPES["crossing"][0]))
    for contour in dataset.ROIContourSequence[0].ContourSequence[1:]:
        contour.ContourGeometricType = kind
    roi = read_structures(m.save(dataset, tmp_path / "s")).rois[0]
    assert volume_cm3(roi) == pytest.approx(expected_cm3, rel=0.002)


@pytest.mark.parametrize("turn_deg", [(3, 0, 0), (0.2, 0, 0), (20, -35, 50), (90, 0, 0), (0, 90, 0)])
def test_contours_on_tilted_planes_keep_their_volume_and_place(turn_deg, read):
    turn, centre_mm = Rotation.from_euler("xyz", turn_deg, degrees=True), np.array([5, -7, 3])
    ring = [turn.apply(contour) + centre_mm for size in (1, 2) for contour in m.prism(SQUARE / size, MIDDLE)]
    roi = read(m.roi("ring", ring)).rois[0]
    assert volume_cm3(roi) == pytest.approx(6.3, rel=0.01)
    grid = Grid.covering(*roi.bounds_cm, 0.047)
    points_mm = 10 * np.stack(np.meshgrid(*grid.axes_cm[::-1], indexing="ij")[::-1], axis=-1)
    own = np.abs(turn.inv().apply((points_mm - centre_mm).reshape(-1, 3)))
    expected = (np.abs(own[:, :2].max(axis=1) - 7.5) < 2.5) & (own[:, 2] < 10.5)
    assert np.count_nonzero(roi.mask(grid).ravel() != expected) < 0.04 * expected.sum()


def test_rois_of_one_name_are_told_apart_by_number(read):
    structures = read(m.roi("Lesion", m.prism(SQUARE, [0, 2])), m.roi("Lesion", m.prism(SQUARE, [8, 10])))
    assert [roi.name for roi in structures.rois] == ["Lesion (1)", "Lesion (2)"]
    assert structures.find("2") is structures.find("lesion (2)")
    with pytest.raises(InputError, match=r"several ROIs.*Lesion \(1\), Lesion \(2\)\."):
        structures.find("Lesion")


def test_real_structures_keep_their_volumes(reference_data):
    folder = reference_data("third-party/dicom")
    traced = json.loads((folder / "tg119-c-shape/about.json").read_text())["volumes_cm3"]
    for roi in load_case(folder / "tg119-c-shape").structures.rois:
        assert roi.rough_cm3 == pytest.approx(traced[roi.name], rel=0.02)
    brain = read_structures(folder / "raystation-brain/rtstruct.dcm")
    for kind in ("GTV", "PTV"):
        parts = sum(volume_cm3(brain.find(f"{kind}_{number}")) for number in range(1, 6))
        assert volume_cm3(brain.find(f"{kind}_ALL")) == pytest.approx(parts, rel=0.02)
