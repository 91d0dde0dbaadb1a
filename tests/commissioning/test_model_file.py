"""Every version of model.h5 opens, and the newest holds the whole model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from tps_cli.commissioning.tank import axis_dose_gy
from tps_cli.core.errors import InputError
from tps_cli.core.settings import Settings
from tps_cli.formats.hdf5_layout import NUMBER, ByName, Optional, Record
from tps_cli.formats.model_file import FORMAT_VERSION, read_model, write_model
from tps_cli.formats.model_layouts import LAYOUTS

VERSION_1 = Path(__file__).parents[1] / "stored/beam-v1/beams/demo-machine/X06/model.h5"


def plain(value):
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    return {key: plain(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def records_in(entry):
    if isinstance(entry, Record):
        yield entry
    for inner in entry.entries.values() if isinstance(entry, Record) else [getattr(entry, "entry", None)]:
        if inner:
            yield from records_in(inner)


def test_the_newest_layout_leaves_out_no_field():
    for record in records_in(LAYOUTS[FORMAT_VERSION]):
        assert set(record.entries) == {field.name for field in fields(record.make)}


def test_version_1_is_migrated_with_each_algorithms_own_tables(tmp_path):
    model, inputs = read_model(VERSION_1)
    with h5py.File(VERSION_1) as file:
        for name in ("cc", "pb"):
            assert model.corrections(name).calibration_constant == file[name].attrs["calibration_constant"]
            np.testing.assert_array_equal(model.corrections(name).sc, file[name]["sc"])
    assert not model.is_ideal

    write_model(tmp_path / "model.h5", model, inputs)
    again, same_inputs = read_model(tmp_path / "model.h5")
    np.testing.assert_equal(plain(again), plain(model))
    assert same_inputs == inputs


def test_version_2_opens_whole_and_gives_its_calibration():
    model = read_model(VERSION_1.parents[4] / "model-v2.h5")[0]
    assert (list(model.by_algorithm), list(model.wedges), list(model.cones)) == (
        ["cc", "pb", "mc"],
        ["45"],
        ["10"],
    )
    for algorithm in ("cc", "pb"):
        assert axis_dose_gy(model, Settings(algorithm), (10, 10), 100, 10) == pytest.approx(
            0.00657, rel=0.003
        )


def test_corrections_are_kept_under_any_name_and_a_missing_one_has_a_remedy(tmp_path, ideal_model):
    model = read_model(VERSION_1)[0]
    with pytest.raises(InputError, match=r"algorithm mc.*generate-beam-parameters --algorithm mc"):
        model.corrections("mc")
    with pytest.warns(UserWarning, match="takes the corrections of cc"):
        assert model.corrections("a/β") is model.cc
    write_model(tmp_path / "model.h5", model.corrected("a/β", calibration_constant=2.0), {})
    assert read_model(tmp_path / "model.h5")[0].corrections("a/β").calibration_constant == 2

    write_model(tmp_path / "model.h5", ideal_model, {})
    assert read_model(tmp_path / "model.h5")[0].corrections("a/β").calibration_constant == 1


def test_a_file_from_before_a_part_was_added_opens_with_its_default(tmp_path):
    @dataclass(frozen=True)
    class Part:
        old: float
        new: dict | None = None

    before, after = Record(Part, old=NUMBER), Record(Part, old=NUMBER, new=Optional(ByName(NUMBER)))
    part = Part(1.0, {"45°": 2.0})
    with h5py.File(tmp_path / "parts.h5", "w") as file:
        before.write(file, "before", part)
        after.write(file, "after", part)
        assert after.read(file, "before") == replace(part, new=None)
        assert after.read(file, "after") == part
