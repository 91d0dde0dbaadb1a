"""The stored format, and runs that are interrupted."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.beamlets.runs import assert_same, small_run
from tps_cli import BeamletOptions, open_beamlets
from tps_cli.beamlets.files.tables import read_weights
from tps_cli.core.errors import InputError
from tps_cli.core.notices import listen_to_progress

STORED = Path(__file__).parents[1] / "stored" / "beamlets-v1.h5"


def interrupted(model, out, step="Computing the beams", after=3, **choices):
    def interrupt(description, done, _):
        if (description, done) == (step, after):
            raise KeyboardInterrupt

    with listen_to_progress(interrupt), pytest.raises(KeyboardInterrupt):
        small_run(model, out, **choices)


def test_a_file_of_version_1_still_opens(tps):
    file = open_beamlets(STORED)
    assert (file.count, file.grid.counts, file.roi_names) == (4, (4, 4, 4), ("Core",))
    assert [beam.geometry.gantry_deg for beam in file.beams] == [0, 90]
    assert file.roi("Core").sum() == 8
    assert file.dose(np.arange(4)).values.sum() == pytest.approx(0.1422442, rel=1e-5)
    assert tps("inspect", STORED, "--json").json["beamlets"] == 4


def test_the_documented_layout_is_enough_to_read_a_dose():
    with h5py.File(STORED) as raw:
        beam = raw["beams/00001"]
        own = slice(*beam["starts"][1:3])
        dose = np.zeros(raw["grid"].attrs["counts"][::-1])
        dose.flat[beam["voxels"][own]] = beam["near_gy"][own]
    np.testing.assert_array_equal(dose, open_beamlets(STORED).dose(np.eye(4)[3], far=False).values)


def _newer(file):
    file.attrs["format_version"] = 2


def _stray_voxel(file):
    file["beams/00000/voxels"][0] = 10**6


def _undefined_dose(file):
    file["beams/00001/far_gy"][0, 0] = np.nan


def _lost_beam(file):
    del file["beams/00000"]


@pytest.mark.parametrize("damage", [_newer, _stray_voxel, _undefined_dose, _lost_beam])
def test_a_newer_or_damaged_file_is_refused(tps, tmp_path, damage):
    with h5py.File(shutil.copy(STORED, tmp_path / "b.h5"), "r+") as file:
        damage(file)
    run = tps("sum-beamlets", "b.h5", "--out", "dose.dcm")
    assert run.code == 2 and ("Upgrade" if damage is _newer else "damaged") in run.err
    assert not (tmp_path / "dose.dcm").exists()


@pytest.mark.parametrize(("step", "resumed"), [("Computing the beams", 2), ("Joining the beams", 5)])
def test_an_interrupted_run_resumes_and_spares_the_earlier_output(ideal_model, tmp_path, step, resumed):
    out = Path(shutil.copy(STORED, tmp_path / "b.h5"))
    interrupted(ideal_model, out, step)
    assert out.read_bytes() == STORED.read_bytes()
    torn = tmp_path / "b.h5.partial" / "00001.h5"
    torn.write_bytes(torn.read_bytes()[:5000])

    result = small_run(ideal_model, out, resume=True)
    assert result.resumed == resumed and list(tmp_path.iterdir()) == [out]
    assert_same(result.file, small_run(ideal_model, tmp_path / "whole.h5").file, share=0)
    assert small_run(ideal_model, out, resume=True).resumed == 6


def test_another_calculation_is_never_mixed_in(ideal_model, tmp_path, said):
    out, other = tmp_path / "b.h5", BeamletOptions(beamlet_cm=1, threshold=0.1)
    interrupted(ideal_model, out)
    with pytest.raises(InputError, match="`resume`"):
        open_beamlets(out)
    with pytest.raises(InputError, match="Repeat its command"):
        small_run(ideal_model, out, options=other, resume=True)
    assert small_run(ideal_model, out, options=other).resumed == 0 and said("discarded")
    assert small_run(ideal_model, out, resume=True).resumed == 0 and said("nothing to resume")


def test_a_full_disk_keeps_the_finished_beams(ideal_model, tmp_path, monkeypatch):
    interrupted(ideal_model, tmp_path / "b.h5")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="free space"):
        usage = shutil.disk_usage(tmp_path)._replace(free=1000)
        patch.setattr(shutil, "disk_usage", lambda _: usage)
        small_run(ideal_model, tmp_path / "b.h5", resume=True)
    assert small_run(ideal_model, tmp_path / "b.h5", resume=True).resumed == 3


@pytest.mark.parametrize(
    "text", ["1\n2.5\n0e0\n", "# MU\n1, 2.5, 0", "weight_mu\n1\n2.5\n0", "beamlet;Weight\n0;1\n1;2,5\n2;0"]
)
def test_weights_are_read_as_people_write_them(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    assert read_weights(tmp_path / "w.csv", 3).tolist() == [1, 2.5, 0]


@pytest.mark.parametrize(
    "text",
    ["", "1\n2", "1\n-2\n3", "1\nnan\n3", "0,1\n1,5\n2,5", "beamlet,weight\n2,1\n1,1\n0,3", "dose\n1\n2\n3"],
)
@pytest.mark.parametrize("name", ["w.csv", "w.npy"])
def test_doubtful_weights_are_refused(tmp_path, text, name):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=name):
        read_weights(tmp_path / name, 3)
