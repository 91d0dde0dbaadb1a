"""The kernel, its fit and its file."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
from scipy.signal import fftconvolve

from tests.epid.deliveries import PANEL, image_of
from tps_cli.core.errors import InputError
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.dose.fields import Field
from tps_cli.epid.conversion import to_fluence
from tps_cli.epid.files.kernel_file import read_kernel
from tps_cli.epid.files.rtimage import read_image
from tps_cli.epid.fit_epid_kernel import fit_epid_kernel
from tps_cli.epid.image import Pixels
from tps_cli.epid.kernel import Spread, spread_by
from tps_cli.physics.head import TABLE_TANGENTS

STORED = Path(__file__).parents[1] / "stored" / "epid-kernel-v1.json"


def test_the_closed_transform_is_the_convolution_and_division_undoes_it():
    plane = Plane.covering(-15, 15, -12, 12, 0.1)
    fluence = ((np.abs(plane.x_cm - 2) < 4) & (np.abs(plane.y_cm[:, None]) < 3)).astype(np.float32)
    term = np.exp(-np.hypot(plane.x_cm, plane.y_cm[:, None]) / 1.2)
    direct = 0.7 * fluence + 0.3 * fftconvolve(fluence, term / term.sum(), "same")
    spread, pixels = Spread((1.2,), (0.3,)), Pixels.of(FluenceMap(plane, fluence))
    assert np.abs(next(spread_by([spread], pixels)) - direct).max() < 3e-4
    assert np.abs(spread.remove(pixels.holding(direct.astype(np.float32))) - fluence).max() < 5e-4


def test_the_fit_finds_the_gain_and_holds_for_a_field_it_has_not_seen(
    kernel, choice, demo_model, tmp_path, said
):
    fitted = read_kernel(kernel)
    assert fitted.gain == pytest.approx(PANEL.gain, rel=0.005) and not fitted.caveats
    assert max(abs(field.centre_percent) for field in fitted.fields) < 0.2
    assert max(field.tails_rms_percent for field in fitted.fields) < 0.1

    field = Field(Jaws.centred(5, 12), mu=37, collimator_deg=50)
    image = image_of(field, replace(PANEL, sid_cm=150), choice, tmp_path / "a.dcm")
    found = to_fluence(read_image(image), fitted).fluence
    centre = found.on(Plane((0, 0), (1, 1), (1, 1))).values.item()
    assert centre == pytest.approx(37 * demo_model.cc.collimator_scatter((5, 12)), rel=0.004)
    assert found.on(Plane((4, 0), (1, 1), (1, 1))).values.item() < 0.02 * centre
    assert said("inverse square")


def test_jaws_that_are_off_are_not_fitted_as_blur(choice, open_fields, kernel, said):
    wrong = {f"{side}.dcm": Jaws.centred(side - 0.3, side + 0.2) for side in (3, 8, 16)}
    found = fit_epid_kernel([open_fields], beam=choice, fields=wrong).kernel
    wavenumbers = np.geomspace(0.05, 5, 30)
    expected = read_kernel(kernel).spread.transfer(wavenumbers**2)
    assert found.spread.transfer(wavenumbers**2) == pytest.approx(expected, abs=0.01)
    assert [field.edge_offset_cm for field in found.fields] == pytest.approx([0.15] * 3, abs=0.02)


def test_horns_come_back_where_the_user_says_so(choice, demo_model, tmp_path, monkeypatch):
    horned = replace(demo_model, head=replace(demo_model.head, off_centre_ratio=1 + 0.6 * TABLE_TANGENTS))
    for module in ("dose.units", "epid.fit_epid_kernel"):
        monkeypatch.setattr(f"tps_cli.{module}.load_model", lambda folder: horned)
    panel = replace(PANEL, flood=(TABLE_TANGENTS, horned.head.off_centre_ratio))
    images = [image_of(side_cm, panel, choice, tmp_path / f"{side_cm}.dcm") for side_cm in (4, 10, 20)]
    told, untold = (fit_epid_kernel(images, beam=choice, flood_corrected=f).kernel for f in (True, False))
    assert told.fields[-1].inside_rms_percent < 0.6 and not told.caveats
    assert any("`flood_corrected`" in caveat for caveat in untold.caveats)


def test_one_size_gives_a_simpler_kernel_a_warning_and_a_report(run, tps, open_fields):
    found = run("fit-epid-kernel", open_fields / "8.dcm", "--algorithm", "pb", "--out", "panel").json
    assert len(found["spread"]["weights"]) <= 2 and found["algorithm"] == "pb"
    assert any("Too few field sizes" in warning for warning in found["warnings"])
    assert Path("panel-report.pdf").read_bytes().startswith(b"%PDF")
    assert tps("inspect", "panel", "--json").json["gain"] == found["gain"]


def test_the_fit_asks_for_what_an_image_lacks_and_refuses_what_cannot_be(run, open_fields, choice):
    bare = pydicom.dcmread(open_fields / "8.dcm")
    del bare.ExposureSequence
    bare.save_as("bare.dcm")
    for options, message in [
        ((), "--field bare.dcm=10x10"),
        (("--field", "8x8"), "--mu bare.dcm=100"),
        (("--field", "12x8", "--mu", 100), "no open field's edge"),
        (("--field", "8x8", "--mu", 100, "--epid-invert"), "--epid-invert"),
        ((open_fields / "3.dcm", "--field", "bare=-4:4:-4:4", "--mu", "bare=30"), "no kernel fits"),
        (("--report", "k.pdf", "--out", "bare.dcm"), "replace an input"),
    ]:
        result = run("fit-epid-kernel", "bare.dcm", "--out", "k.json", *options)
        assert result.code == 2 and message in result.err, result.err
    assert not Path("k.json").exists()
    found = fit_epid_kernel([Path("bare.dcm")], beam=choice, fields={"": Jaws.centred(8, 8)}, mu={"": 50})
    assert found.kernel.gain == pytest.approx(2 * PANEL.gain, rel=0.03)


def test_a_stored_file_of_version_1_opens(tps):
    kernel = read_kernel(STORED)
    assert (kernel.algorithm, kernel.energy.mv, kernel.gain) == ("cc", 6, 0.0093)
    assert kernel.spread.transfer(np.array([0.0, 3.0])) == pytest.approx([1, 0.7 + 0.2 / 1.03**1.5 + 0.1 / 8])
    assert kernel.flood.ratios == (1.0, 1.03, 1.04) and kernel.fields[0].mu == 100
    assert "demo-machine, 6 MV" in tps("inspect", STORED).out


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"format": "else"}, "no EPID kernel"),
        ({"gain": 0}, "damaged"),
        ({"gain": float("nan")}, "damaged"),
        ({"algorithm": "fast"}, "damaged"),
        ({"energy": None}, "damaged"),
        ({"fields": [{}]}, "damaged"),
        ({"flood": {"radii_cm": [], "ratios": []}}, "damaged"),
        ({"spread": {"ranges_cm": [1], "weights": [1.0]}}, "cannot be inverted"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, cause):
    (tmp_path / "k").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        read_kernel(tmp_path / "k")


def test_a_file_cut_short_is_refused(tmp_path):
    (tmp_path / "k").write_text(STORED.read_text()[:200])
    with pytest.raises(InputError, match="cut short"):
        read_kernel(tmp_path / "k")
