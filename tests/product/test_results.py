"""What a script may pass, and what it can do with what it gets back."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import tps_cli as tps
from tests.product.test_docs import template, workspace  # noqa: F401

pytestmark = pytest.mark.usefixtures("workspace")
TANK, FIELD = tps.Phantom((12, 12, 10), 1), tps.Field((6, 4), ssd_cm=95)
EXAMPLES = Path(tps.__file__).parents[1] / "beamdata/proton"

# How each is made, and the endings of the files that it saves besides JSON and plots.
RESULTS = {
    "BeamletsResult": (lambda: tps.compute_beamlets(TANK, tps.BeamSet((2, 2)), out="new.h5"), ""),
    "BraggResult": (lambda: tps.fit_bragg("today.csv"), ""),
    "Commissioned": (lambda: tps.generate_ideal_model("spectrum.csv"), ""),
    "DepthDoseComparison": (tps.compare_poly_ca, ""),
    "DoseComparison": (lambda: tps.compare_dose("planned.dcm", "recomputed.dcm"), ".pdf .html"),
    "DoseResult": (lambda: tps.compute_dose(TANK, FIELD), ".dcm .csv"),
    "FieldImage": (lambda: tps.generate_field_dose_image(FIELD), ".dcm"),
    "ImportResult": (lambda: tps.import_beam_data("scans", machine="linac1", energy=6), ""),
    "KernelResult": (lambda: tps.fit_epid_kernel("open-fields"), ".pdf"),
    "PlanCheck": (lambda: tps.check_plan("export"), ".pdf .html .csv"),
    "SpotResult": (lambda: tps.fit_spot(EXAMPLES / "profiles.csv"), ""),
    "StripResult": (lambda: tps.reconstruct_spot(EXAMPLES / "strips.csv"), ""),
    "SumResult": (lambda: tps.sum_beamlets("case.h5"), ".dcm"),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_can_be_shown_kept_and_drawn(name):
    make, endings = RESULTS[name]
    result = make()
    assert type(result) is getattr(tps, name)
    assert repr(result).startswith(f"<{name} ") and len(repr(result)) < 200 and "\n" not in repr(result)
    keys = result.to_dict()
    assert json.loads(json.dumps(keys, allow_nan=False)) == keys and keys["warnings"] == list(result.warnings)
    assert isinstance(figure := result.plot(), Figure) and any(axes.has_data() for axes in figure.axes)
    for ending in [".json", ".svg", *endings.split()]:
        result.save(f"saved{ending}")
        assert Path(f"saved{ending}").stat().st_size
    with pytest.raises(tps.InputError, match=r"End its name with \.json"):
        result.save("saved.docx")


def test_a_saved_dose_reads_back_as_a_volume_and_replaces_no_input():
    result = tps.compute_dose("export")
    result.save("again.dcm")
    dose = tps.read_dose("again.dcm")
    assert isinstance(dose, tps.Volume) and repr(dose).startswith("<Dose of ")
    np.testing.assert_allclose(dose.values, result.dose.values, atol=2e-5 * dose.values.max())
    assert tps.compare_dose(dose, result.dose).passed
    assert not tps.compare_dose(dose, tps.Volume(dose.grid, 1.2 * dose.values)).passed
    with pytest.raises(tps.InputError, match="input"):
        result.save("export/plan.dcm")


def test_plans_and_scans_are_read_by_name():
    plan = tps.read_plan("plan.dcm")
    assert [(beam.number, beam.mu, beam.technique) for beam in plan.beams] == [
        (n, 100, "static") for n in (1, 2)
    ]
    assert repr(plan).endswith("of 2 beams>") and repr(plan.beams[0]).endswith("static, 100 MU>")
    scans = tps.read_scans("scans/open.mcc")
    assert [scan.kind for scan in scans] == ["pdd"] * 3 + ["profile"]
    assert repr(scans[1]).startswith("<Scan pdd of 10x10")


def test_a_field_takes_its_sides_or_its_jaws():
    assert tps.Field((6, 4)) == tps.Field([-3, 3, -2, 2]) == tps.Field(tps.Jaws.centred(6, 4))
    for jaws in (10, "10x10", (1, 2, 3), ("10", "10")):
        with pytest.raises(tps.InputError, match="Give the sides"):
            tps.Field(jaws)


@pytest.mark.parametrize("shift_cm", [(0, 0, 0), (3, -20, 7)])
def test_any_voxels_get_the_dose_of_the_same_water_phantom_wherever_they_lie(shift_cm):
    water = TANK.patient()
    grid = tps.Grid(np.add(water.grid.origin_cm, shift_cm), water.grid.spacing_cm, water.grid.counts)
    voxels = tps.VoxelPhantom(tps.Patient(grid, water.density, water.body))
    expected = tps.compute_dose(TANK, FIELD).dose.values
    found = tps.compute_dose(voxels, FIELD)
    aimed = tps.compute_dose(voxels, tps.OpenField(tps.Field((6, 4)), np.add((0, 5, 0), shift_cm)))
    for result in (found, aimed):
        np.testing.assert_allclose(result.dose.values, expected, atol=1e-4 * expected.max())
    assert any("the isocentre is at 3, -15, 7 cm" in warning for warning in found.warnings) == any(shift_cm)
