from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid
from scipy.ndimage import binary_erosion

from tests.dicom import makers as m
from tps_cli.core.errors import InputError
from tps_cli.dose.case import load_case
from tps_cli.formats.dicom.ct import read_ct

ORIENTATIONS = [
    (1, 0, 0, 0, 1, 0),
    (-1, 0, 0, 0, 1, 0),
    (-1, 0, 0, 0, -1, 0),
    (1, 0, 0, 0, -1, 0),
    (0, 1, 0, 1, 0, 0),
    (0, -1, 0, 1, 0, 0),
    (1, 0, 0, 0, 0, -1),
    (0, 1, 0, 0, 0, -1),
]


def read(slices, folder):
    m.save_ct(slices, folder)
    return read_ct(load_case(folder).ct)


def ramp(x_mm, y_mm, z_mm):
    return 2 * x_mm + 7 * y_mm - 11 * z_mm


def ramp_on(grid):
    x, y, z = (10 * axis for axis in grid.axes_cm)
    return ramp(x, y[:, None], z[:, None, None])


def stored_ramp(origin, orientation, pixel, offsets, rows=4, columns=6):
    """The ramp at the places where the standard puts each stored pixel."""
    across, down = np.array(orientation[:3]), np.array(orientation[3:])
    frames = np.empty((len(offsets), rows, columns))
    for frame, row, column in np.ndindex(frames.shape):
        place = origin + column * pixel[1] * across + row * pixel[0] * down
        frames[frame, row, column] = ramp(*place + offsets[frame] * np.cross(across, down))
    return frames


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_any_stored_order_and_unequal_pixels_keep_every_voxel_in_its_place(orientation, tmp_path):
    offsets = [5, 0, 15, 10, 20]
    frames = stored_ramp((3, -8, 12), orientation, (2, 3), offsets)
    volume = read(m.ct(frames, (3, -8, 12), (2, 3), offsets, orientation=orientation), tmp_path)
    assert volume.values.size == frames.size
    np.testing.assert_allclose(volume.values, ramp_on(volume.grid), atol=1e-6)


@pytest.mark.parametrize("offsets", [[0, 2.5, 5, 7.6, 10.1, 12.6], [0, 3, 6, 7, 8, 9, 12], [0, 2, 4, 8, 10]])
def test_slices_are_placed_by_position_and_not_by_thickness(offsets, tmp_path, said):
    frames = np.array(offsets)[:, None, None] * np.full((3, 3), 100) - 1000
    volume = read(m.ct(frames.round(), (0, 0, 0), offsets=offsets, step=2.5), tmp_path)
    z_mm = volume.grid.axes_cm[2] * 10
    assert z_mm[[0, -1]] == pytest.approx([0, offsets[-1]])
    np.testing.assert_allclose(volume.values[:, 0, 0], 100 * z_mm - 1000, atol=0.51)
    assert said("resampled")


def test_each_slice_has_its_own_rescaling(tmp_path):
    slices = list(m.ct(np.full((3, 2, 2), 500 - 1024), (0, 0, 0), PixelRepresentation=0))
    slices[1].RescaleSlope, slices[2].RescaleIntercept = 2.5, -1500
    assert read(slices, tmp_path).values[:, 0, 0].tolist() == [-524, 226, -1000]


@pytest.mark.parametrize("length", [140, 300, 450, 600, -3])
def test_a_slice_cut_short_is_never_interpolated_over(length, tmp_path):
    path = m.save_ct(m.ct(np.zeros((4, 3, 3)), (0, 0, 0)), tmp_path)[1]
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=path.name):
        read_ct(load_case(tmp_path).ct)


@pytest.mark.parametrize(
    ("keyword", "value", "cause"),
    [
        ("ImageOrientationPatient", [1, 0, 0, 0, 0.98, 0.199], "orientation is not that of"),
        ("ImagePositionPatient", [0, 1, 12], "tilted gantry"),
        ("ImagePositionPatient", [0, 0, 8], "same plane"),
        ("ImagePositionPatient", [0, 0, 60], "slices are missing"),
        ("PixelSpacing", [4, 5], "spacing"),
        ("RescaleIntercept", None, "RescaleIntercept is missing"),
        ("PixelData", b"\0\0", "cannot be decoded"),
    ],
)
def test_slices_that_make_no_volume_are_refused(keyword, value, cause, tmp_path):
    slices = list(m.ct(np.arange(36).reshape(4, 3, 3), (0, 0, 0)))
    setattr(slices[3], keyword, value)
    with pytest.raises(InputError, match=cause):
        read(slices, tmp_path)


@pytest.mark.parametrize(
    "syntax", [uid.ExplicitVRLittleEndian, uid.RLELossless, uid.DeflatedExplicitVRLittleEndian]
)
def test_a_real_scanners_series_however_it_is_stored(syntax, tmp_path):
    """Five slices of a GE scanner, from pydicom's own test files."""
    source = Path(pydicom.__file__).parent / "data/test_files/dicomdirtests/98892001/CT5N"
    slices = sorted(map(pydicom.dcmread, source.iterdir()), key=lambda one: one.ImagePositionPatient[2])
    wanted = [pydicom.pixels.apply_modality_lut(one.pixel_array, one) for one in slices]
    for number, one in enumerate(reversed(slices)):
        if syntax.is_compressed:
            one.compress(syntax)
        one.file_meta.TransferSyntaxUID = syntax
        one.save_as(tmp_path / str(number))
    volume = read_ct(load_case(tmp_path).ct)
    assert np.array_equal(volume.values, wanted)
    assert np.multiply(volume.grid.origin_cm, 10) == pytest.approx(list(slices[0].ImagePositionPatient))
    assert np.multiply(volume.grid.spacing_cm, 10) == pytest.approx([0.488281, 0.488281, 2.5])


@pytest.mark.parametrize(("padding", "hu"), [(30000, -1000), (1024, 0)])
def test_padding_above_the_scale_is_air_but_water_stays(padding, hu, tmp_path):
    slices = list(m.ct(np.full((2, 2, 2), [padding - 1024, 5000]), (0, 0, 0), PixelRepresentation=0))
    for one in slices:
        one.add_new("PixelPaddingValue", "US", padding)
    assert read(slices, tmp_path).values[0, 0].tolist() == [hu, 5000]


def test_an_empty_dicom_file_is_named(tmp_path, said):
    (tmp_path / "rtstruct.dcm").touch()
    read(m.ct(np.zeros((2, 2, 2)), (0, 0, 0)), tmp_path)
    assert said("rtstruct.dcm is empty")


@pytest.mark.parametrize("kind", ["turned", "tilted", "tilted gantry"])
def test_an_oblique_series_is_resampled_with_every_voxel_in_its_place(kind, tmp_path, said):
    cos, sin = np.cos(np.radians(12)), np.sin(np.radians(12))
    orientation = (cos, sin, 0, -sin, cos, 0) if kind == "turned" else (1, 0, 0, 0, cos, sin)
    advance = np.array([0, 0, 1.0]) if kind != "tilted" else np.cross(orientation[:3], orientation[3:])
    slices = []
    for corner in (-30, -20, -15) + np.arange(0, 33, 3)[:, None] * advance:
        frames = stored_ramp(corner, orientation, (2, 3), [0], 20, 20).round()
        slices += m.ct(frames, corner, (2, 3), orientation=orientation)
    volume = read(slices, tmp_path)
    inner = binary_erosion(volume.values != -1000, np.ones((3, 3, 3)))
    assert inner.sum() > 1500 and said("oblique")
    np.testing.assert_allclose(volume.values[inner], ramp_on(volume.grid)[inner], atol=1)


def test_an_enhanced_ct_is_read_like_its_slices(tmp_path):
    offsets = [5, 0, 15, 10]
    frames = stored_ramp((3, -8, 12), m.AXIAL, (2, 3), offsets)
    slices = list(m.ct(frames, (3, -8, 12), (2, 3), offsets))
    slices[1].RescaleIntercept = -1000
    expected = read(slices, tmp_path / "slices")
    found = read([m.enhanced_ct(slices)], tmp_path / "enhanced")
    assert found.grid == expected.grid and np.array_equal(found.values, expected.values)


@pytest.mark.parametrize("new_uid", [False, True])
def test_a_slice_sent_again_in_another_syntax_counts_once(new_uid, tmp_path):
    slices = list(m.ct(np.arange(36).reshape(4, 3, 3), (0, 0, 0)))
    m.save_ct(slices, tmp_path)
    slices[2].update(m.item(AccessionNumber="PACS", SOPInstanceUID="2.25.77" if new_uid else None))
    m.save(slices[2], tmp_path / "again", syntax=uid.ExplicitVRLittleEndian)
    assert read_ct(load_case(tmp_path).ct).values.ravel().tolist() == list(range(36))
