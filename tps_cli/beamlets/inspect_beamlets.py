"""What a beamlet file holds, for a script and for a person."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from tps_cli.beamlets.files.reader import KIND, BeamletFile, open_beamlets
from tps_cli.core.notices import warn
from tps_cli.formats import hdf5
from tps_cli.reports.inspection import Inspection, TitledListing


def inspect_beamlets(path: Path) -> Inspection | None:
    if not path.is_file() or hdf5.kind_of(path) != KIND:
        return None
    file = open_beamlets(path)
    for warning in file.about.get("warnings", ()):
        warn(warning)
    made_with = {name: file.about.get(name) for name in ("settings", "options")}
    return Inspection("beamlets", {**beamlet_facts(file), **made_with}, beamlet_listings(file))


def beamlet_facts(file: BeamletFile) -> dict[str, Any]:
    return {
        "beamlets": file.count,
        "nonzeros": file.nonzeros,
        "bytes": file.path.stat().st_size,
        "model": file.about.get("model"),
        "grid": asdict(file.grid),
        "far_grid": asdict(file.far_grid.nodes),
        "rois": file.roi_names,
        "beams": [
            {**asdict(beam.geometry), "beamlets": len(beam), "first_beamlet": int(first)}
            for beam, first in zip(file.beams, file.first_columns, strict=False)
        ],
    }


def beamlet_listings(file: BeamletFile) -> list[TitledListing]:
    facts = beamlet_facts(file)
    grids = (
        (
            name,
            "{} x {} x {}, {:.3g} x {:.3g} x {:.3g} cm apart".format(*grid.counts, *grid.spacing_cm),
        )
        for name, grid in (("dose grid", file.grid), ("far grid", file.far_grid.nodes))
    )
    summary = [
        ("beams", len(file.beams)),
        ("beamlets", f"{file.count:,}"),
        ("model", facts["model"]),
        *grids,
        ("voxels per beamlet", f"{file.nonzeros / max(file.count, 1):,.0f}"),
        ("size", f"{facts['bytes'] / 1e6:,.1f} MB"),
        ("ROIs", ", ".join(file.roi_names) or "none"),
    ]
    headings = ("gantry_deg", "couch_deg", "collimator_deg", "beamlets")
    rows = [(n, *(f"{beam[key]:.5g}" for key in headings)) for n, beam in enumerate(facts["beams"])]
    return [
        TitledListing("Beamlets", ("file", file.path.name), summary),
        TitledListing("Beams", ("beam", *headings), rows),
    ]
