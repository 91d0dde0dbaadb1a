import pytest

from tps_cli.core.energy import Energy
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.model_file import hash_inputs, write_model


@pytest.fixture
def install(tmp_path):
    """Put a model into the beam data folder that `run` uses."""

    def put(model, machine="Demo"):
        folder = BeamFolder.named(tmp_path / "models", machine, model.energy)
        write_model(folder.model_file, model, hash_inputs(folder))
        return folder

    return put


@pytest.fixture
def run(tps, install, ideal_model, tmp_path):
    """A command with --json, on an ideal 6 MV beam of the machine that the synthetic plans name."""
    assert install(ideal_model).energy == Energy(6)
    return lambda *arguments: tps(*arguments, "--beam-data", tmp_path / "models", "--json")
