"""What a beam model holds."""

from pathlib import Path

from tps_cli.commissioning.report.records import model_record, model_rows, scatter_rows
from tps_cli.core.notices import warn
from tps_cli.formats import hdf5, model_file
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.reports.inspection import DetailListing, Inspection, TitledListing


def inspect_model(path: Path) -> Inspection | None:
    if not path.is_file() or (path.name.lower() != "model.h5" and hdf5.kind_of(path) != model_file.KIND):
        return None
    model, inputs = model_file.read_model(path)
    changed = model_file.changed_inputs(BeamFolder(path.resolve().parent, model.energy), inputs)
    for message in [
        *model.caveats,
        *([f"The model is out of date: {', '.join(changed)}."] if changed else []),
    ]:
        warn(message)
    listings = [TitledListing("Beam model", *model_rows(model))]
    if not model.is_ideal:
        listings.append(DetailListing("Phantom and collimator scatter", *scatter_rows(model)))
    return Inspection(
        "model", {**model_record(model), "inputs_sha256": inputs, "changed_inputs": changed}, listings
    )
