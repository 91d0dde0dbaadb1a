"""Names stay text in the terminal, in plots, in CSV cells and in paths."""

import csv
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.dicom import makers as m
from tests.robustness.conftest import DOSE
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.reports.pages import pdf_report, plot_file

NAMES = ["[red]x[/b]", "=1+1", "$a^^b$", "../x", "_肺 Лёгкое"]


def test_names_of_rois_and_patients(tps, workspace):
    rois = [m.roi(name, m.prism(m.rectangle(-8, 8, -8, 8), [-2, 2])) for name in NAMES]
    unicode = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "".join(NAMES), "PatientID": NAMES[0]}
    m.save(m.rtstruct(*rois, **unicode), workspace / "rois.dcm")
    m.save(m.rtdose(np.ones((6, 8, 8)), (-10, -10, -6), **unicode), workspace / "[b]$^^$.dcm")
    before = set(workspace.rglob("*"))
    files = "--structures", "rois.dcm", "--dvh", "dvh.csv", "--out", "report.pdf"
    run = tps("compare-dose", "[b]$^^$.dcm", "[b]$^^$.dcm", *files)
    assert run.code == 0 and all(name in run.out for name in NAMES[:4])
    assert {path.name for path in set(workspace.rglob("*")) - before} == {"dvh.csv", "report.pdf"}
    with (workspace / "dvh.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert not any(cell.startswith("=") for cell in cells)
    assert all(any(name in cell for cell in cells) for name in NAMES)


def test_a_machines_name(tps, workspace):
    name = "[red]$^^$ 直線"
    (workspace / "beams/demo-machine").rename(workspace / "beams" / name)
    run = tps(*DOSE, "--machine", name, "--out", "dose.dcm")
    assert run.code == 0 and name in run.out


@pytest.mark.parametrize("name", ["../x", "..", "", "a\\b", "C:x", "NUL", "com1.a", "Linac 1.", "a\nb"])
def test_a_machines_name_cannot_leave_its_folder_on_any_system(tmp_path, name):
    with pytest.raises(InputError, match="folder's name"):
        BeamFolder.named(tmp_path, name, Energy(6))


def test_a_file_name_in_another_encoding_can_be_drawn(tmp_path):
    name = b"caf\xe9.csv".decode(errors="surrogateescape")
    with plot_file(tmp_path / "plot.png", (1, 1)) as figure:
        figure.suptitle(name)
    with pdf_report(tmp_path / "report.pdf", name):
        pass
    assert len(list(tmp_path.iterdir())) == 2


def test_help_prints_in_a_code_page_that_lacks_its_letters():
    command = [sys.executable, "-m", "tps_cli", "compare-dose", "--help"]
    run = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp932"})
    assert run.returncode == 0, run.stderr
