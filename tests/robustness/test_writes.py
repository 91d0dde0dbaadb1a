"""Whatever stops a write, earlier files stay whole; and no output takes an input's place."""

import errno
import subprocess
import sys
from pathlib import Path

import pytest

from tests.robustness.conftest import DOSE, SMALL, contents
from tps_cli.formats.model_file import read_model, write_model
from tps_cli.reports.pages import pdf_report, plot_file

WRITERS = {
    "old.dcm": (*DOSE, "--out"),
    "old.csv": (*DOSE, "--curves"),
    "old.h5": ("compute-beamlets", *SMALL, "--field", "2x2", "--beamlet", 1, "--out"),
    "image.dcm": ("generate-field-dose-image", "--field", "4x4", "--out"),
    "sum.dcm": ("sum-beamlets", "beamlets.h5", "--out"),
}


def fail_with(monkeypatch, fault):
    """At the last moment, when the new file has been written in full."""

    def fsync(_):
        raise fault

    monkeypatch.setattr("os.fsync", fsync)


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_and_ctrl_c(tps, workspace, monkeypatch, name):
    (workspace / name).write_text("earlier")
    before = contents(workspace)
    for fault, code in ((OSError(errno.ENOSPC, ""), 2), (KeyboardInterrupt(), 130)):
        fail_with(monkeypatch, fault)
        run = tps(*WRITERS[name], name, "--json")
        assert (run.code, run.out) == (code, "") and ("free space" in run.err) == (code == 2)
        assert contents(workspace) == before


def test_a_limit_on_the_size_of_files_stops_beamlets_before_hdf5_meets_it(tps, workspace):
    resource = pytest.importorskip("resource")
    assert tps(*WRITERS["old.h5"], "old.h5").code == 0
    before, limits = contents(workspace), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, limits[1]))
    try:
        run = tps(*WRITERS["old.h5"], "old.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert run.code == 2 and "cannot be written" in run.err and contents(workspace) == before


def test_an_interrupted_model_leaves_the_earlier_one(workspace, monkeypatch):
    path, before = workspace / "beams/demo-machine/X06/model.h5", contents(workspace)
    fail_with(monkeypatch, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        write_model(path, read_model(path)[0], {})
    assert contents(workspace) == before


@pytest.mark.parametrize(
    "writing", [lambda path: plot_file(path, (1, 1)), lambda path: pdf_report(path, "Title")]
)
def test_an_interrupted_plot_or_report_leaves_the_earlier_one(tmp_path, monkeypatch, writing):
    (path := tmp_path / "old.pdf").write_text("earlier")
    fail_with(monkeypatch, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt), writing(path):
        pass
    assert contents(tmp_path) == {path: b"earlier"}


def test_a_kill_in_mid_write(tmp_path):
    (path := tmp_path / "old.csv").write_text("earlier")
    script = (
        "import pathlib, sys\n"
        "from tps_cli.formats.files import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])) as scratch:\n"
        "    scratch.write_text('half'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as process:
        assert process.stdout.readline()
        process.kill()
    assert path.read_text() == "earlier"


@pytest.mark.parametrize(
    "name",
    [
        "points.csv",
        "beams/../points.csv",
        "points.csv/dose.dcm",
        "rlresources.dir.loc",
        "resources/BeamData.loc",
        "resources/DefaultDoseAlgorithm.txt",
        "resources/DefaultCalculationMatrixSpacing.txt",
        "beams/demo-machine/machine.toml",
        "beams/demo-machine/X06/pdd.csv",
        "beams/demo-machine/X06/model.h5",
    ],
)
def test_an_output_never_replaces_an_input(tps, workspace, name):
    before = contents(workspace)
    assert tps(*DOSE, "--points", "points.csv", "--curves", name).code == 2
    assert contents(workspace) == before


SHARER = """
import pathlib, sys
import numpy as np
from tps_cli.dose.cache import CachedDose, DoseCache

cache, own, foreign = DoseCache(pathlib.Path(sys.argv[1]), 100_000), sys.argv[2], 0  # room for two of four
print(flush=True), input()
for number in [0, *np.random.default_rng(int(own)).integers(4, size=150).tolist(), 0]:
    if found := cache.get(str(number)):
        assert found.values_gy.tolist() == [number] * 5000
        foreign += found.warnings != (own,)
    cache.put(str(number), CachedDose(np.full(5000, float(number)), np.zeros(1), (own,)))
print(foreign)
"""


def test_processes_that_share_a_cache_get_a_whole_dose_or_none(tmp_path):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": Path(__file__).parents[2]}
    runs = [subprocess.Popen([sys.executable, "-c", SHARER, tmp_path, own], **options) for own in "12"]
    assert all(run.stdout.readline() for run in runs)  # both are loaded, so they start together
    for run in runs:
        run.stdin.write(b"\n")
        run.stdin.flush()
    hits_from_the_other = [run.communicate()[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0] and sum(map(int, hits_from_the_other)) > 0
    assert not list(tmp_path.glob("*.part"))
