"""Materials, and the kind of dose, from a case's files to the verdict."""

from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.dicom import makers as m
from tps_cli.core.errors import InputError
from tps_cli.core.materials import Material
from tps_cli.dose.case import CaseChoice
from tps_cli.formats.dicom.rtdose import read_dose
from tps_cli.formats.material_table import read_material_table

HIP = m.roi("Hip", m.prism(m.rectangle(-16, 16, -16, 16), np.arange(-14, 15, 4)), density=1.74)
QUICK = "--algorithm", "mc", "--uncertainty", 10
HEADING = "from_relative_electron_density,material\n"


@pytest.fixture
def case(run):
    m.water_case("case", m.field(1, (-12, 12), (-12, 12)), rois=[HIP], counts=(16, 16, 12))
    return Path("case")


def plan_it(run, case, kind, **header):
    """Put our own dose of that kind into the case, as a planning system would label it."""
    run("compute-dose", case, *QUICK, "--dose-to", kind, "--out", "ours.dcm")
    dose = read_dose(Path("ours.dcm")).volume
    dx, dy, dz = 10 * np.array(dose.grid.spacing_cm)
    origin, offsets = 10 * np.array(dose.grid.origin_cm), dz * np.arange(len(dose.values))
    return m.save(m.rtdose(dose.values, origin, (dy, dx), offsets, **header), case / "planned.dcm")


def material_in_the_hip(choice):
    patient = choice.anatomy(choice.load()).patient
    return set(patient.materials_at(patient.density > 1.7))


def test_an_roi_s_material_beats_the_clinic_s_table_which_beats_the_default(case):
    Path("table.csv").write_text(f"{HEADING}1.5,Titanium\n0,water\n")
    assert material_in_the_hip(CaseChoice(case)) == {Material.BONE}
    assert material_in_the_hip(CaseChoice(case, material_table="table.csv")) == {Material.TITANIUM}
    named = CaseChoice(case, material_table="table.csv", materials={"hip": "Soft bone"})
    assert material_in_the_hip(named) == {Material.SOFT_BONE}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,water\n1.5,gold", "line 3: there is no material called 'gold'"),
        ("0,water\n0.0,bone", "line 3: the density 0 comes twice"),
        ("0.5,water", "line 2: no material holds below 0.5"),
        ("0,air\n300,bone", "line 3: from_relative_electron_density is 300"),
    ],
)
def test_a_bad_table_is_refused_by_its_line(tmp_path, rows, message):
    (tmp_path / "table.csv").write_text(HEADING + rows)
    with pytest.raises(InputError, match=message):
        read_material_table(tmp_path / "table.csv")


def test_the_kind_of_dose_is_named_and_follows_the_material(run, case):
    def at_isocentre(kind, *more):
        result = run("compute-dose", case, *QUICK, "--dose-to", kind, "--out", "d.dcm", *more).json
        assert (result["dose_to"], pydicom.dcmread("d.dcm").DoseComment) == (kind, f"Dose to {kind}")
        return result["beams"][0]["isocentre_dose_gy"]

    assert at_isocentre("water") / at_isocentre("medium") == pytest.approx(1.11, abs=0.015)
    as_water = "--material", "Hip=water"
    assert at_isocentre("water", *as_water) == pytest.approx(at_isocentre("medium", *as_water), rel=1e-4)
    assert "materials are not used" in str(run("compute-dose", case, *as_water, "--algorithm", "pb").json)


@pytest.mark.parametrize(("density", "named"), [(3.76, None), (6.7, "titanium"), (2.52, "bone")])
def test_metal_beyond_the_table_is_named(run, case, density, named):
    """The last is what the default curve makes of a CT that ends at 3071 HU."""
    warnings = run("compute-dose", case, *QUICK, "--density", f"Hip={density}").json["warnings"]
    found = [w.partition("taken as ")[2].split()[0] for w in warnings if "metal" in w]
    assert found == [named] * bool(named)


def test_an_unknown_kind_is_named_only_where_there_is_bone(run, case):
    plan_it(run, case, "medium")
    assert "does not say whether it is to water or to medium" in str(run("check-plan", case, *QUICK).json)
    assert "does not say" not in str(run("check-plan", case, *QUICK, "--density", "Hip=1").json["warnings"])


@pytest.mark.parametrize("coded", [False, True])
def test_a_check_follows_the_planned_kind_unless_told_otherwise(run, case, coded):
    path = plan_it(run, case, "medium", **({} if coded else {"DoseComment": "Acuros, Dose-to-Medium"}))
    if coded:
        dataset = pydicom.dcmread(path)
        dataset.add_new(0x30040084, "CS", "DOSE_TO_MEDIUM")
        dataset.save_as(path)
    followed = run("check-plan", case, *QUICK).json
    assert (followed["dose_to"], followed["settings"]["dose_to"]["source"]) == ("medium", "RTDOSE")
    assert "is dose to medium, and" in str(run("check-plan", case, *QUICK, "--dose-to", "water").json)


def test_noise_fails_a_check_that_it_could_flatter(run, case):
    plan_it(run, case, "water")
    noisy = run("check-plan", case, *QUICK).json
    assert [check["name"] for check in noisy["checks"] if not check["passed"]] == ["noise"]
    assert 1.5 < noisy["uncertainty_percent"] <= 10


def test_a_tight_criterion_lowers_the_noise(run, case):
    plan_it(run, case, "water")
    tight = run("check-plan", case, "--algorithm", "mc", "--percent", 2.7, "--spacing", 0.5).json
    assert tight["uncertainty_percent"] <= tight["settings"]["uncertainty_percent"]["value"] < 0.91


def test_workers_give_the_same_dose_and_the_same_verdicts(run, case):
    pytest.importorskip("distributed")
    plan_it(run, case, "water")
    spread = run("compute-dose", case, *QUICK, "--out", "spread.dcm", "--no-cache", "--workers", 1).json
    assert spread["calculation_cpu_seconds"] > 0
    np.testing.assert_array_equal(*(read_dose(Path(f"{n}.dcm")).volume.values for n in ("ours", "spread")))
    here, there = (run("check-plan", case, "missing", case, *QUICK, *more) for more in ([], ["--workers", 1]))
    assert (there.code, here.code) == (2, 2) and "--density-curve" in there.out
    assert there.out.partition('"calculation_seconds')[0] == here.out.partition('"calculation_seconds')[0]
