"""Whatever is done to a case's files, the outcome is a finite result or an InputError."""

import contextlib
import os

import numpy as np
import pydicom
import pytest

from tests.dicom import makers as m
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.notices import collect_warnings
from tps_cli.core.plane import Plane
from tps_cli.dose.case import build_patient, load_case, planned_dose
from tps_cli.fluence.segments import segments
from tps_cli.formats.dicom.rtdose import read_dose
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.dicom.rtstruct import read_structures

ROUNDS = int(os.environ.get("TPS_FUZZ_ROUNDS", 10))
FILES = ["plan.dcm", "structures.dcm", "dose.dcm", "ct/ct0001.dcm"]
ODD_VALUES = [
    b"",
    b"0 ",
    b"-1",
    b"1e99",
    b"1e-30 ",
    b"nan ",
    b"abc ",
    b"1\\2 ",
    b"99999999",
    b"0\\0\\0 ",
    b"\xff\xfe",
]

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def folder(tmp_path):
    block = m.item(BlockType="SHIELDING", BlockNumberOfPoints=4, BlockData=m.rectangle(0, 9, 0, 9))
    beams = m.vmat(1, count=3, turn=40), m.field(2, BlockSequence=[block])
    insert = m.roi("Insert", m.prism(m.rectangle(-4, 4, -4, 4), [0, 4]), density=2.0)
    m.save(m.rtdose(np.ones((3, 2, 2))), tmp_path / "dose.dcm")
    return m.water_case(tmp_path, *beams, rois=[insert], counts=(8, 6, 3))


def use(folder):
    with contextlib.suppress(InputError):
        case = load_case(folder)
        assert np.isfinite(build_patient(case).patient.density).all()
        for beam in case.require_plan().select():
            for segment in segments(beam, Machine(), 20):
                assert np.isfinite(segment.fluence(Plane.covering(-5, 5, -5, 5, 1)).values).all()
                assert np.isfinite(segment.geometry.source_cm).all()
        assert np.isfinite(planned_dose(case).volume.values).all()


@pytest.mark.parametrize("name", FILES)
def test_damaged_bytes(name, folder):
    random, whole = np.random.default_rng(1), (folder / name).read_bytes()
    for _ in range(ROUNDS):
        content = np.frombuffer(whole, np.uint8).copy()
        content[random.integers(128, len(whole), 2)] = random.integers(0, 256, 2)
        (folder / name).write_bytes(content[: random.integers(4 * len(whole))].tobytes())
        use(folder)


@pytest.mark.parametrize("name", FILES)
def test_missing_and_absurd_values(name, folder):
    random, whole = np.random.default_rng(2), (folder / name).read_bytes()
    for _ in range(ROUNDS):
        (folder / name).write_bytes(whole)
        dataset, places = pydicom.Dataset(pydicom.dcmread(folder / name)), []
        dataset.walk(lambda parent, element, places=places: places.append((parent, element.tag)))
        parent, tag = places[random.integers(len(places))]
        del parent[tag]
        if random.random() < 0.8:
            value = ODD_VALUES[random.integers(len(ODD_VALUES))]
            parent[tag] = pydicom.DataElement(tag, "OB", value)  # implicit VR stores only the bytes
        m.save(dataset, folder / name, bare=True)
        use(folder)


@pytest.mark.parametrize("undefined_lengths", [False, True])
def test_a_file_cut_short_never_passes_silently_for_less(undefined_lengths, folder):
    readers = {
        "plan.dcm": lambda path: [(b.mu, len(b.points), len(b.blocks)) for b in read_plan(path).beams],
        "structures.dcm": lambda path: [
            (len(r.slabs), r.electron_density) for r in read_structures(path).rois
        ],
        "dose.dcm": lambda path: read_dose(path).volume.values.tolist(),
    }
    for name, read in readers.items():
        dataset = pydicom.dcmread(path := folder / name)
        for element in dataset.iterall():
            element.is_undefined_length = undefined_lengths and element.VR == "SQ"
        expected, whole = read(m.save(dataset, path)), path.read_bytes()
        for length in np.linspace(0, len(whole) - 1, 4 * ROUNDS).astype(int):
            path.write_bytes(whole[:length])
            with contextlib.suppress(InputError), collect_warnings() as warnings:
                # Cut between two elements, a file looks like a whole one with no observations.
                assert read(path) == expected or "no ROI observations" in str(warnings), (name, length)
