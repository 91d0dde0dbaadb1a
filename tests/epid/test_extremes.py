"""Options at and beyond their limits give a finite image or a cause."""

import pytest

from tps_cli import Field, Jaws, generate_field_dose_image
from tps_cli.epid.files.rtimage import MissingTags, read_image


@pytest.mark.parametrize(
    "options", ["--jaws 29.9:30:29.9:30", "--field 60x60 --mu 1e6", "--field 1x1 --mu 1e-6"]
)
def test_an_extreme_field_reads_back(run, tmp_path, options):
    highest = run("generate-field-dose-image", "--out", "a.dcm", *options.split()).json["max_mu"]
    assert highest > 0 and read_image(tmp_path / "a.dcm").pixels.values.max() == pytest.approx(highest, 1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--flood-sid nan", "--flood-sid is nan"),
        ("--mu 3=0", "MU of 3.dcm is 0"),
        ("--field 3=0x0", "shorter side"),
        ("--field 3=28:30:28:30", "off the panel"),
        ("--epid-offset 51:0", "--epid-offset is 51"),
    ],
)
def test_an_extreme_fit_is_refused(run, open_fields, options, cause):
    result = run("fit-epid-kernel", open_fields / "3.dcm", "--out", "k.json", *options.split())
    assert (result.code, result.out) == (2, "") and cause in result.err


def test_a_distance_that_is_not_used_is_named_whatever_it_is(open_fields, said):
    read_image(open_fields / "3.dcm", MissingTags(sid_cm=float("nan")))
    assert said("`MissingTags.sid_cm` is not used")


def test_a_fields_image_names_what_it_leaves_unused(choice):
    arc = Field(Jaws.centred(4, 4), arc_deg=(10, 50))
    first, second = generate_field_dose_image(arc, beam_number=2, beam=choice).warnings
    assert "number is not used" in first and "whole arc" in second
