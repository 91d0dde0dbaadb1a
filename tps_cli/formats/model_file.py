"""model.h5: a beam model, and the hashes of the inputs that it was made from. See docs/file-formats.md."""

import hashlib
import io
import json
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.formats import hdf5
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.files import read_text, replacing
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.model_layouts import LAYOUTS
from tps_cli.physics.model import BeamModel

KIND, FORMAT_VERSION = "tps beam model", max(LAYOUTS)
_REMEDY = "Run `tps generate-beam-parameters` for this beam."
_SAD = "the SAD in machine.toml"


def hash_inputs(folder: BeamFolder) -> dict[str, str]:
    """By name. The encoding and line ends do not count, nor does machine.toml beyond its SAD."""
    texts = {_SAD: repr(float(read_machine(folder.machine_file).sad_cm))}
    for path in folder.input_files:
        if path != folder.machine_file and path.exists():
            texts[path.name.lower()] = read_text(path).strip()
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()}


def write_model(path: Path, model: BeamModel, inputs: dict[str, str]) -> None:
    image, listed = io.BytesIO(), json.dumps(inputs, sort_keys=True)
    with hdf5.create(image) as file:  # in memory: HDF5 does not recover well from a full disk
        hdf5.mark(file, KIND, FORMAT_VERSION)
        hdf5.set_attributes(file, inputs=listed, inputs_sha256=hashlib.sha256(listed.encode()).hexdigest())
        LAYOUTS[FORMAT_VERSION].write(file, "/", model)
    with replacing(path) as scratch:
        scratch.write_bytes(image.getvalue())


def read_model(path: Path) -> tuple[BeamModel, dict[str, str]]:
    """The model and the hashes of its inputs."""
    with hdf5.reading(path, KIND, FORMAT_VERSION, _REMEDY) as file:
        model = LAYOUTS[int(file.attrs["format_version"])].read(file, "/")
        model.check()
        return model, dict(json.loads(file.attrs["inputs"]))


def changed_inputs(folder: BeamFolder, stored: dict[str, str]) -> list[str]:
    now = hash_inputs(folder)
    return [
        f"{name} {'is new' if name not in stored else 'is gone' if name not in now else 'has changed'}"
        for name in sorted(now | stored)
        if now.get(name) != stored.get(name)
    ]


def read_current_model(folder: BeamFolder) -> BeamModel:
    """The beam's model, refused if it is no longer that of the folder's files."""
    if not folder.model_file.exists():
        raise InputError("this beam has no model yet", _REMEDY, file=folder.model_file)
    model, stored = read_model(folder.model_file)
    if changes := changed_inputs(folder, stored):
        raise InputError(f"the model is out of date: {', '.join(changes)}", _REMEDY, file=folder.model_file)
    if model.energy != folder.energy:
        raise InputError(f"this model is of a {model.energy} beam", _REMEDY, file=folder.model_file)
    return model
