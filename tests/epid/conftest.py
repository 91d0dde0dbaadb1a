import pytest

from tests.dicom.conftest import said
from tests.epid.deliveries import PANEL, image_of
from tps_cli.core.notices import collect_warnings
from tps_cli.dose.choices import BeamChoice
from tps_cli.epid.fit_epid_kernel import fit_epid_kernel

__all__ = ["said"]


@pytest.fixture(scope="session")
def choice(_commissioned_beams):
    return BeamChoice(_commissioned_beams)


@pytest.fixture(scope="session")
def open_fields(choice, tmp_path_factory):
    folder = tmp_path_factory.mktemp("open-fields")
    with collect_warnings():
        for side_cm in (3, 8, 16):
            image_of(side_cm, PANEL, choice, folder / f"{side_cm}.dcm")
    return folder


@pytest.fixture(scope="session")
def kernel(open_fields, choice, tmp_path_factory):
    path = tmp_path_factory.mktemp("kernel") / "kernel.json"
    with collect_warnings():
        fit_epid_kernel([open_fields], beam=choice, out=path)
    return path


@pytest.fixture
def run(tps, choice):
    """A command on the demo machine."""
    return lambda *arguments: tps(*arguments, "--beam-data", choice.beam_data, "--json")
