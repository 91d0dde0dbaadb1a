"""Damage to a model, beamlets, an EPID kernel or a portal image is refused, or leaves a sound result."""

import json
import os
from contextlib import suppress

import h5py
import numpy as np
import pydicom
import pytest

from tests.dicom import makers
from tests.dicom.test_damage import ODD_VALUES
from tests.robustness.conftest import SMALL, STORED
from tps_cli.beamlets.files.reader import open_beamlets
from tps_cli.core.errors import InputError
from tps_cli.dose.cache import digest
from tps_cli.formats.model_file import read_model, write_model

ROUNDS = int(os.environ.get("TPS_FUZZ_ROUNDS", 10))


def read_beamlets(path):
    file = open_beamlets(path)
    return file.dose(np.ones(file.count)), file.beams, file.about, file.radii_cm(0)


@pytest.fixture(params=["model", "beamlets"])
def hdf5_file(request, tps, workspace):
    """A file as this release writes it, and its reader."""
    path = workspace / "new.h5"
    if request.param == "model":
        write_model(path, *read_model(STORED / "beam-v1/beams/demo-machine/X06/model.h5"))
        return path, read_model
    assert tps("compute-beamlets", *SMALL, "--field", "2x2", "--beamlet", 1, "--out", path).code == 0
    return path, read_beamlets


def outside_the_arrays(path):
    """The offsets of the structure, the attributes and the text, less the empty stretches between them."""
    wanted = np.convolve(np.fromfile(path, np.uint8) > 0, np.ones(3), "same") > 0

    def leave_out(_, node):
        if isinstance(node, h5py.Dataset) and node.chunks and node.dtype.kind != "S":
            for chunk in map(node.id.get_chunk_info, range(node.id.get_num_chunks())):
                wanted[chunk.byte_offset : chunk.byte_offset + chunk.size] = False

    with h5py.File(path) as file:
        file.visititems(leave_out)
    return np.flatnonzero(wanted)


def test_a_flipped_bit_or_a_cut_never_changes_what_is_read(hdf5_file):
    path, read = hdf5_file
    whole, expected, random = path.read_bytes(), digest(read(path)), np.random.default_rng(1)
    assert b"GCOL" not in whole  # the heap in which damage makes HDF5 loop for ever
    for offset in [*random.choice(outside_the_arrays(path), 4 * ROUNDS), *random.choice(len(whole), ROUNDS)]:
        content = bytearray(whole)
        content[offset] ^= 1 << random.integers(8)
        path.write_bytes(content)
        with suppress(InputError):
            assert digest(read(path)) == expected, offset
    for length in np.linspace(0, len(whole) - 1, ROUNDS).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="damaged"):
            read(path)


def test_a_part_that_is_missing_or_misshapen_is_refused_or_harmless(hdf5_file):
    path, read = hdf5_file
    whole, random, places = path.read_bytes(), np.random.default_rng(2), []
    with h5py.File(path) as file:
        file.visititems(lambda name, node: places.extend((name, key) for key in [None, *node.attrs]))
    values = [None, -1, np.nan, "text", np.zeros(0), np.full((2, 2), 1e30), np.array([2**62] * 3)]
    for _ in range(2 * ROUNDS):
        path.write_bytes(whole)
        (name, key), value = places[random.integers(len(places))], values[random.integers(len(values))]
        with h5py.File(path, "r+") as file:
            holder = file[name].attrs if key else file
            del holder[key or name]
            if value is not None:
                holder[key or name] = value
        with suppress(InputError):
            found = read(path)[0]
            assert read is read_model or np.isfinite(found.values).all(), (name, key, value)


@pytest.fixture
def image(tps, workspace):
    """A coarse image of an open field."""
    path = workspace / "image.dcm"
    assert tps("generate-field-dose-image", "--field", "4x4", "--out", path).code == 0
    dataset, stored = pydicom.dcmread(path), np.pad(np.full((16, 16), 900, "<u2"), 12, constant_values=5)
    del dataset.RescaleType, dataset.SpecificCharacterSet
    dataset.update(
        makers.item(
            Rows=40,
            Columns=40,
            ImagePlanePixelSpacing=(2.5, 2.5),
            RTImagePosition=(-48.75, 48.75),
            RescaleSlope=0.001,
            PixelData=stored.tobytes(),
        )
    )
    return makers.save(dataset, path)


def dose_or_refusal(tps, *source):
    run = tps("compute-dose", *SMALL, *source, "--points", "points.csv", "--no-cache", "--json")
    if run.code == 2:
        assert not run.out and run.err.startswith("Error: ")
    else:
        assert 0 <= run.json["points"][0]["dose_gy"] < np.inf  # NaN would be null
    return run.code


EPID = "--epid", "image.dcm", "--epid-kernel", "kernel.json"


@pytest.mark.parametrize("source", [EPID, ("--fluence", "image.dcm")])
def test_damaged_images(tps, image, source):
    whole, random = image.read_bytes(), np.random.default_rng(3)
    assert dose_or_refusal(tps, *source) == 0
    for _ in range(ROUNDS // 4):
        image.write_bytes(whole)
        dataset, places = pydicom.Dataset(pydicom.dcmread(image)), []
        dataset.walk(lambda parent, element, places=places: places.append((parent, element.tag)))
        parent, tag = places[random.integers(len(places))]
        parent[tag] = pydicom.DataElement(tag, "OB", ODD_VALUES[random.integers(len(ODD_VALUES))])
        makers.save(dataset, image, bare=True)
        dose_or_refusal(tps, *source)

        content = bytearray(whole)
        content[random.integers(128, len(whole) - 3200)] ^= 1 << random.integers(8)
        image.write_bytes(content)
        dose_or_refusal(tps, *source)

        image.write_bytes(whole[: random.integers(len(whole))])
        assert dose_or_refusal(tps, *source) == 2


def test_too_few_columns_do_not_shear_an_image(tps, image):
    dataset = pydicom.dcmread(image)
    dataset.Columns -= 1
    dataset.save_as(image)
    assert "more pixels" in tps("compute-dose", *SMALL, *EPID).err


def test_damaged_kernels(tps, workspace, image):
    path, random = workspace / "kernel.json", np.random.default_rng(4)
    whole = path.read_text()
    values = [None, 0, -1, 1e-19, 1e19, "text", [], {}, [1e-300, 1e-300], [1e19, 1e19], [1e-30, 1, 1e19]]
    for _ in range(ROUNDS):
        record = json.loads(whole)
        holder = [record, record["spread"], record["flood"], record["fields"][0]][random.integers(4)]
        holder[random.choice(list(holder))] = values[random.integers(len(values))]
        path.write_text(json.dumps(record))
        dose_or_refusal(tps, *EPID)
    path.write_text(whole[:-20])
    assert dose_or_refusal(tps, *EPID) == 2
