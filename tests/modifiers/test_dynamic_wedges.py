import re
from dataclasses import replace

import numpy as np
import pytest

from tests.delivery.test_geometry import in_patient
from tests.dicom import makers as m
from tests.modifiers.plans import doses_gy, wedge
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.plane import Plane
from tps_cli.fluence.plan_beams import beam_fluence
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.golden_table import read_golden_table

# Varian's golden table of 6 MV at some positions of the moving jaw, in cm.
GOLDEN = {-3: 0.859035, 0: 1.145206, 3: 1.519904, 4: 1.668756, 5: 1.831381}
VIRTUAL = "[virtual_wedge.X06]\nc = 1.1\nmu_per_cm = 0.05\n"


@pytest.fixture
def fluence(tmp_path, said):
    def of(beam, model, machine=None):
        planned = read_plan(m.save(m.rtplan(beam), tmp_path / "plan.dcm")).beams[0]
        return beam_fluence(planned, machine or Machine(), model, "cc")

    return of


@pytest.mark.parametrize(("name", "orientation", "way"), [("EDW60IN", 0, 1), ("EDW60OUT", 180, -1)])
def test_a_point_gets_the_mu_given_before_the_jaw_passes_it(name, orientation, way, fluence, ideal_model):
    jaws = sorted((-120 * way, 45 * way))  # the moving jaw stops at 4 cm
    found = fluence(m.field(y=jaws, **wedge(name, orientation)), ideal_model)
    y_cm = way * np.array([-3, 0, 3, 4.3])
    expected = 100 * np.array([GOLDEN[-3], GOLDEN[0], GOLDEN[3], GOLDEN[4]]) / GOLDEN[4]
    assert found.at(0 * y_cm, y_cm) == pytest.approx(expected, rel=1e-3)


def test_the_wedge_is_the_sweep_of_its_jaw_with_leaves_in_the_field(fluence, demo_model):
    """The twin is a beam whose Y1 jaw moves between control points, through the model of the head."""
    leaves = np.outer([-1, 1], np.where(np.arange(60) > 33, 10, 40))
    stops_mm = [-30, 0, 30, 40]
    share = np.tan(np.radians(30)) / np.tan(np.radians(60))
    along_mm = np.arange(-30, 41)
    golden = np.exp(np.interp(along_mm, stops_mm, np.log([GOLDEN[mm // 10] for mm in stops_mm])))
    weights = ((1 - share) * GOLDEN[0] + share * golden).round(6)
    first = {"ASYMX": (-50, 50), "ASYMY": (-30, 45), "MLCX": leaves}
    points = [
        m.point(0, **first),
        *(m.point(w, ASYMY=(y, 45)) for y, w in zip(along_mm, weights, strict=True)),
    ]
    swept = m.beam(1, points, leaves=m.MILLENNIUM)
    wedged = m.beam(1, [m.point(0, **first), m.point(1)], leaves=m.MILLENNIUM, **wedge("EDW30IN", angle=30))
    plane = Plane.covering(-7, 7, -7, 7, 1.0)
    expected, found = (fluence(beam, demo_model).on(plane).values for beam in (swept, wedged))
    # They differ in the Sc that the narrowing field is given, which is up to 1%.
    np.testing.assert_allclose(found, expected, atol=0.012 * expected.max())


@pytest.mark.parametrize(
    ("name", "orientation", "thin_edge", "angles", "position"),
    [
        ("EDW60IN", 0, (0, 1), (0, 0, 0), "HFS"),
        ("EDW60OUT", 180, (0, -1), (90, 90, 0), "FFS"),
        ("EDW60IN", 0, (0, 1), (180, 270, 90), "HFP"),
        ("VW60", 90, (-1, 0), (270, 90, 0), "FFP"),
        ("VW60", 270, (1, 0), (0, 0, 270), "HFS"),
    ],
)
@pytest.mark.parametrize("algorithm", ["cc", "pb"])
def test_the_dose_rises_towards_the_thin_edge(
    name, orientation, thin_edge, angles, position, algorithm, run, tmp_path
):
    (tmp_path / "models/Demo/machine.toml").write_text(VIRTUAL)
    beam = m.field(1, (-50, 50), (-50, 50), *angles, **wedge(name, orientation))
    x, y = 3 * np.array(thin_edge)
    points_cm = [in_patient(*at, 0, *angles, position) for at in ((x, y), (-x, -y), (y, x), (-y, -x))]
    thin, thick, *aside = doses_gy(run, beam, points_cm, "--algorithm", algorithm, position=position)
    in_air = np.exp(1.1 * 0.05 * 6 * np.sqrt(3)) if "VW" in name else GOLDEN[3] / GOLDEN[-3]
    assert 0.88 * in_air < thin / thick < in_air  # scatter flattens it a little
    assert aside[0] == pytest.approx(aside[1], rel=0.005)


def test_with_a_patient_head_first_and_no_angles_an_in_wedge_is_hot_towards_the_head(run):
    towards_head, towards_feet = doses_gy(run, m.field(**wedge()), [(0, 0, 3), (0, 0, -3)])
    assert towards_head > 1.5 * towards_feet


@pytest.mark.parametrize(
    ("beam", "cause"),
    [
        (m.field(y=(-50, 120), **wedge()), "larger than the enhanced dynamic wedge EDW60IN allows"),
        (m.field(y=(-120, 50), **wedge("EDW60OUT", 180)), "larger than"),
        (m.field(**wedge("EDW60IN", 180)), "against its name"),
        (m.field(**wedge("EDW60IN", angle=45)), "WedgeAngle of 45"),
        (m.field(**wedge("EDW60", 90)), "only Y jaws"),
        (m.field(**wedge("EDW60", 30)), "no right angle"),
        (m.field(**wedge("EDW60", None)), "no WedgeOrientation"),
        (m.field(**wedge("Dyn", angle=None)), "no WedgeAngle"),
        (m.field(**wedge(kind="STANDARD")), "WedgeType STANDARD"),
        (m.field(**wedge("2VW30", angle=30)), r"not commissioned .*\[virtual_wedge.X06\]"),
        (m.beam(1, [m.point(0, X=(-9, 9), Y=(-9, 9)), m.point(1, Y=(0, 9))], **wedge()), "move as well"),
    ],
)
def test_what_is_unclear_or_impossible_is_named(beam, cause, fluence, ideal_model):
    with pytest.raises(InputError, match=cause):
        fluence(beam, ideal_model)


def test_an_energy_with_no_packaged_table_takes_the_clinics(run, install, ideal_model):
    folder = install(replace(ideal_model, energy=Energy(18)))
    m.save(m.rtplan(m.field(energy=18, **wedge())), "plan.dcm")
    arguments = "generate-field-dose-image", "--plan", "plan.dcm", "--out", "fluence.dcm"
    assert re.search("no golden table for 18 MV.*golden_table.csv", run(*arguments).err)
    rows = [f"{cm};{np.exp(0.07 * cm):.6f}".replace(".", ",") for cm in range(10, -21, -2)]
    folder.golden_table_file.write_text("\n".join(["position_cm;relative_mu", *rows]))
    assert run(*arguments).json["on_axis_mu"] == pytest.approx(100 * np.exp(-0.07 * 4.5), rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("-5,2\n0,1\n5,0.6", "line 3: the MU do not rise"),
        ("-5,0.6\n0,1\n0,1.1\n5,2", "line 4: the MU do not rise"),
        ("0,1\n5,2", "either side"),
        ("-20,0.8\n10,1.1", "no 60° wedge"),
    ],
)
def test_a_table_that_cannot_be_a_golden_one_is_refused(rows, cause, tmp_path):
    (tmp_path / "table.csv").write_text(f"position_cm,relative_mu\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        read_golden_table(tmp_path / "table.csv")


def test_a_real_plan_with_a_dynamic_wedge_computes(run, reference_data):
    plan = reference_data("third-party/dicom/plans/eclipse_qa_dynamic_wedge.dcm")
    options = "--plan", plan, "--phantom", "30x30x20", "--voxel", 1, "--machine", "Demo"
    wedged, opened = run("compute-dose", *options, "--beam", 40, "--beam", 17).json["beams"]
    per_mu = [beam["isocentre_dose_gy"] / beam["total_mu"] for beam in (wedged, opened)]
    assert per_mu[0] / per_mu[1] == pytest.approx(0.420, rel=0.02)  # Kuperman's factor for 20 cm and 60°
