"""What the manual shows, and a workspace that holds a small file for each name that it uses."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
from openpyxl import Workbook
from typer.main import get_command

import beamdata
import tps_cli as tps
from tests.beam_data import exports
from tests.dicom import makers as m
from tests.epid.deliveries import PANEL, image_of
from tests.logs import writers
from tps_cli.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
COMMANDS = get_command(app).commands
BEAM = tps.BeamChoice(machine="demo-machine")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


def command_lines(page):
    """Every line that starts with tps and a command, whether or not it stands in a block."""
    lines = re.findall(r"^[ $]*(?:tps|python -m tps_cli) (?!is )(.*)", PAGES[page].replace("\\\n", ""), re.M)
    return [shlex.join(shlex.split(line, comments=True)) for line in lines]


def parse(line):
    """Raise where the real command line would refuse these arguments."""
    name, *arguments = shlex.split(line)
    COMMANDS[name].make_context(name, arguments)


def make_workspace():
    """In the current folder. Its preferences choose pencil beam on a coarse matrix."""
    shutil.copytree(ROOT / "tests/stored/beam-v1", ".", dirs_exist_ok=True)
    Path("resources/DefaultDoseAlgorithm.txt").write_text("3 0 8 0.5 2")
    Path("resources/DefaultCalculationMatrixSpacing.txt").write_text("1 1 1 20")
    Path("points.csv").write_text("x_cm,y_cm,depth_cm\n0,0,15\n")
    Path("goals.csv").write_text("roi,goal,priority\nPTV,D95% >= 50 Gy,1\n")
    Path("spectrum.csv").write_text("energy_low_mev,energy_high_mev,photons\n0.5,2,3\n2,6,1\n")
    shutil.copy(ROOT / "sample_configs/density_curve.csv", "scanner.csv")
    for name in ("baseline.csv", "today.csv"):
        shutil.copy(beamdata.FOLDER / "proton/depth_doses.csv", name)
    shutil.copy(ROOT / "tests/stored/beamlets-v1.h5", "case.h5")
    np.savetxt("weights.csv", np.ones(tps.open_beamlets("case.h5").count))
    _make_scans()
    _make_cases()
    for side_cm in (3, 8, 16):
        image_of(side_cm, PANEL, BEAM, Path(f"open-fields/{side_cm}.dcm"))
    for number in (1, 2):
        image_of("plan.dcm", PANEL, BEAM, Path(f"images/{number}.dcm"), number=number)


def _make_scans():
    Path("scans").mkdir()
    curves = [*map(exports.depth_dose, (4, 10, 30)), exports.profile()]
    Path("scans/open.mcc").write_bytes(exports.mcc(curves))
    book = Workbook()
    for row in (("Field size", "Scp"), (4, 0.87), (10, 1), (30, 1.14)):
        book.active.append(row)
    book.save("output-factors.xlsx")


def _make_cases():
    fields = [
        m.field(n, (-25, 25), (-20, 20), 90 * n - 90, TreatmentMachineName="demo-machine") for n in (1, 2)
    ]
    target = m.roi("PTV", m.prism(m.circle(15), np.arange(-14, 15, 4)), "PTV")
    m.water_case("export", *fields, rois=[target], counts=(30, 24, 16))
    writers.trajectory("logs/fraction-1.bin", *map(writers.deliver, fields))
    write_planned_dose("pb")
    copies = {"planned": "planned", "plan": "plan", "rtplan": "plan", "rtstruct": "structures"}
    for name, source in copies.items():
        shutil.copy(f"export/{source}.dcm", f"{name}.dcm")
    for patient in ("first", "second"):
        shutil.copytree("export", f"monday/{patient}")


def write_planned_dose(algorithm):
    """The case's planned dose is our own."""
    dose = tps.compute_dose(
        tps.CaseChoice("export"), calculation=tps.Calculation(algorithm), out="recomputed.dcm"
    ).dose
    origin_mm, step_mm = 10 * np.array(dose.grid.origin_cm), 10 * dose.grid.spacing_cm[0]
    offsets_mm = step_mm * np.arange(dose.grid.counts[2])
    m.save(m.rtdose(dose.values, origin_mm, (step_mm, step_mm), offsets_mm), "export/planned.dcm")
