"""Reading RTIMAGEs: where the pixels lie, which way the signal runs, and what is missing."""

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid
from scipy.ndimage import gaussian_filter

from tests.dicom import makers
from tps_cli.core.errors import InputError
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.epid.conversion import without_negatives
from tps_cli.epid.defects import repaired
from tps_cli.epid.files.rtimage import MissingTags, find_images, read_image
from tps_cli.epid.image import Pixels


def spot_image(path, stored=None, **tags):
    """A spot in row 10 and column 45 of 40 x 60, which is x = 15 mm and y = 20 mm on the panel."""
    rows, columns = np.indices((40, 60))
    spot = 1000 * np.exp(-(((rows - 10) * 2) ** 2 + (columns - 45) ** 2) / 18)
    own = {
        "SOPClassUID": uid.RTImageStorage,
        "SOPInstanceUID": uid.generate_uid(),
        "Modality": "RTIMAGE",
        "Rows": 40,
        "Columns": 60,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": np.rint(stored(spot) if stored else spot).astype("<u2").tobytes(),
        "RescaleSlope": 0.01,
        "RescaleIntercept": 0,
        "ImagePlanePixelSpacing": [2, 1],
        "RTImagePosition": [-30, 40],
        "RTImageSID": 1000,
        "RadiationMachineSAD": 1000,
    }
    return makers.save(makers.item(**own | tags), path)


def centroid_cm(fluence):
    plane, values = fluence.plane, fluence.values
    return np.average(plane.x_cm, weights=values.sum(axis=0)), np.average(
        plane.y_cm, weights=values.sum(axis=1)
    )


def spot_cm(image):
    return centroid_cm(image.in_beam_frame(image.pixels, image.collimator_deg).upright())


@pytest.mark.parametrize(
    ("tags", "expected_cm"),
    [
        ({}, (1.5, 2.0)),
        ({"RTImageSID": 1500}, (1.0, 4 / 3)),
        ({"RTImageSID": 1435 * 1.25, "RadiationMachineSAD": 1435}, (1.2, 1.6)),
        ({"RTImageSID": 2000, "XRayImageReceptorTranslation": [5, -10, -1000]}, (1.0, 0.5)),
        ({"BeamLimitingDeviceAngle": 90}, (2.0, -1.5)),  # the X jaws now travel towards the gantry
        ({"XRayImageReceptorAngle": 90, "BeamLimitingDeviceAngle": 0}, (-2.0, 1.5)),
        ({"XRayImageReceptorAngle": 37, "BeamLimitingDeviceAngle": 37}, (1.5, 2.0)),
        ({"RTImageOrientation": [-1, 0, 0, 0, -1, 0], "RTImagePosition": [30, 40]}, (-1.5, 2.0)),
        ({"RTImagePosition": None}, (1.55, 1.9)),
    ],
)
def test_a_spot_lands_where_the_tags_put_it(tmp_path, tags, expected_cm):
    assert spot_cm(read_image(spot_image(tmp_path / "a.dcm", **tags))) == pytest.approx(expected_cm, abs=2e-3)


@given(st.floats(-360, 360), st.floats(0.1, 0.35))
def test_binning_and_turning_keep_the_sum_and_the_place(turn_deg, bin_cm):
    plane = Plane((-4.0, -3.0), (0.05, 0.05), (161, 141))
    values = np.exp(-((plane.x_cm - 1) ** 2 + (plane.y_cm[:, None] - 0.5) ** 2) / 0.5).astype(np.float32)
    turned = Pixels.of(FluenceMap(plane, values)).binned(bin_cm).moved(turn_deg).upright()
    place = (1 + 0.5j) * np.exp(1j * np.radians(turn_deg))
    assert centroid_cm(turned) == pytest.approx((place.real, place.imag), abs=2e-3)
    assert turned.values.sum() * turned.plane.pixel_cm[0] ** 2 == pytest.approx(np.pi / 2, rel=2e-3)


@pytest.mark.parametrize(
    ("stored", "tags", "missing"),
    [
        (lambda spot: 16384 - spot, {"RescaleSlope": -0.01, "RescaleIntercept": 163.84}, MissingTags()),
        (lambda spot: 65535 - spot, {"PixelIntensityRelationshipSign": -1}, MissingTags()),
        (lambda spot: 65535 - spot, {}, MissingTags(invert=True)),
        (lambda spot: 2 * spot + 100, {"RescaleSlope": 0.005, "RescaleIntercept": -0.5}, MissingTags()),
    ],
)
def test_polarity_and_scale_come_from_the_tags_or_the_option(tmp_path, stored, tags, missing):
    plain = read_image(spot_image(tmp_path / "plain.dcm")).pixels.values
    found = read_image(spot_image(tmp_path / "a.dcm", stored, **tags), missing).pixels.values
    assert found == pytest.approx(plain, abs=0.011)


def test_a_field_that_fills_the_panel_is_not_inverted(tmp_path):
    values = read_image(spot_image(tmp_path / "a.dcm", lambda spot: 1000 - spot)).pixels.values
    assert (values[10, 45], values[30, 5]) == (0, 10)


@pytest.mark.parametrize(
    ("tag", "option", "missing"),
    [
        ("RTImageSID", "sid_cm", MissingTags(sid_cm=100)),
        ("RadiationMachineSAD", "sad_cm", MissingTags(sad_cm=100)),
        ("ImagePlanePixelSpacing", "pixel_mm", MissingTags(pixel_mm=1)),
    ],
)
def test_a_missing_tag_names_its_option(tmp_path, tag, option, missing):
    path = spot_image(tmp_path / "a.dcm", **{tag: None})
    with pytest.raises(InputError, match=f"{tag} is missing.*{option}"):
        read_image(path)
    assert spot_cm(read_image(path, missing))[0] == pytest.approx(1.5, abs=2e-3)


def test_what_is_assumed_is_said(tmp_path, said):
    path = spot_image(tmp_path / "a.dcm", RTImagePosition=None, RescaleSlope=None)
    assert read_image(path, MissingTags(sid_cm=150)).sid_cm == 100
    assert (
        said("`MissingTags.offset_cm`")
        and said("no RescaleSlope")
        and said("`MissingTags.sid_cm` is not used")
    )
    assert spot_cm(read_image(path, MissingTags(offset_cm=(1, -2)))) == pytest.approx((2.55, -0.1), abs=2e-3)
    read_image(spot_image(tmp_path / "b.dcm", lambda spot: np.minimum(200 * spot, 65535)))
    assert said("saturated")


@pytest.mark.parametrize(
    "tags",
    [
        {"RTImageSID": 150},
        {"RescaleSlope": 0},
        {"NumberOfFrames": 2},
        {"Rows": 5000},
        {"Rows": 80},
        {"RTImagePlane": "NON_NORMAL"},
        {"RTImageOrientation": [1, 0, 0, 0, 0.7, 0.7]},
        {"ImagePlanePixelSpacing": [0, 1]},
        {"RTImagePosition": [1e9, 0]},
        {"PixelIntensityRelationship": "LOG"},
        {"Modality": "CT"},
    ],
)
def test_unusable_images_are_refused(tmp_path, tags):
    with pytest.raises(InputError, match=r"a\.dcm"):
        read_image(spot_image(tmp_path / "a.dcm", **tags))


def test_a_folder_gives_each_portal_image_once(tmp_path, said):
    first = spot_image(tmp_path / "a.dcm")
    (tmp_path / "copy.dcm").write_bytes(first.read_bytes())
    (tmp_path / "notes.txt").write_text("delivered on Monday")
    spot_image(tmp_path / "drr.dcm", ImageType=["DERIVED", "SECONDARY", "DRR"])
    makers.save(makers.rtplan(makers.field()), tmp_path / "plan.dcm")
    assert [image.path for image in find_images([tmp_path])] == [first]
    assert said("drr.dcm")
    (tmp_path / "cut.dcm").write_bytes(first.read_bytes()[:200])
    with pytest.raises(InputError, match=r"cut\.dcm"):
        find_images([tmp_path])


@pytest.mark.parametrize(
    "tags",
    [
        {"ImageType": ["DERIVED", "SECONDARY", "DRR"]},
        {"ImageType": ["DERIVED", "SECONDARY", "FLUENCE"]},
        {"ImageType": ["DERIVED", "SECONDARY", "PORTAL", "CALCULATED_DOSE"]},
        {"ImageType": ["DERIVED", "SECONDARY", "PORTAL"], "ReportedValuesOrigin": "PLAN"},
        {"ImageType": ["DERIVED", "SECONDARY", "PORTAL"], "RescaleType": "MU"},
        {"ImageType": ["ORIGINAL", "PRIMARY", "PORTAL"], "ExposureSequence": [makers.item(KVP=120)]},
    ],
)
def test_what_the_panel_did_not_measure_is_refused_by_name_too(tmp_path, tags):
    with pytest.raises(InputError, match="no measured portal image"):
        find_images([spot_image(tmp_path / "a.dcm", **tags)])


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
def test_a_modality_lut_and_a_meterset_at_the_top_level_are_read(tmp_path, syntax):
    table = makers.item(ModalityLUTType="CU")
    table.add_new("LUTDescriptor", "US", [1001, 0, 16])
    table.add_new("LUTData", "OW", (np.arange(1001) ** 2 // 100).astype("<u2").tobytes())
    path = spot_image(tmp_path / "a.dcm", RescaleSlope=None, ModalityLUTSequence=[table], MetersetExposure=75)
    image = read_image(makers.save(pydicom.dcmread(path), path, syntax=syntax))
    assert (image.pixels.values.max(), image.unit, image.acquisition.mu) == (10_000, "CU", 75)


@pytest.mark.parametrize(
    ("angles", "expected"),
    [([30, 30, 30], [(30, 60, 60)]), ([359.9, 0, 5], [(359.9, 30, 30), (5, 30, 30)])],
)
def test_frames_at_one_gantry_angle_are_added_up(tmp_path, angles, expected):
    exposures = [
        makers.item(ReferencedFrameNumber=n, GantryAngle=angle, MetersetExposure=10 * n)
        for n, angle in enumerate(angles, 1)
    ]
    tags = {"NumberOfFrames": 3, "ExposureSequence": exposures, "RescaleIntercept": -1}
    path = spot_image(tmp_path / "a.dcm", lambda spot: np.array([100 + n * spot for n in (1, 2, 3)]), **tags)
    images = [read_image(path, None, label.frames) for label in find_images([path])]
    found = [(i.acquisition.gantry_deg, i.acquisition.mu, i.pixels.values.max()) for i in images]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_inspect_says_what_an_image_states(tps, tmp_path):
    found = tps("inspect", spot_image(tmp_path / "a.dcm", GantryAngle=40), "--json").json
    assert (found["kind"], found["gantry_deg"], found["mu"]) == ("image", 40, None)


def test_defects_go_and_narrow_beams_stay():
    clean = np.zeros((200, 200), np.float32)
    clean[20:90, 20:90] = clean[110:190, 50:53] = clean[150:157, 150:153] = (
        1  # a field, a picket, one leaf's gap
    )
    for image in (clean, gaussian_filter(clean, 1.5)):
        assert repaired(image, 0.034)[1] == 0
        spoilt = image.copy()
        spoilt[0, 100:106] = spoilt[1, 102:104] = spoilt[50, 50] = 20
        spoilt[60, 60], spoilt[120, 120] = 0, 0.5
        found, count = repaired(spoilt, 0.034)
        assert count == 11 and found == pytest.approx(image, abs=1e-4)


def test_noise_about_zero_does_not_become_fluence():
    noise = np.random.default_rng(0).normal(0, 1, (200, 200)).astype(np.float32)
    values = without_negatives(FluenceMap(Plane((0, 0), (0.1, 0.1), (200, 200)), noise)).values
    assert values.min() >= 0 and values.mean() < 0.12 * noise.clip(0).mean()
