"""What made a plan's dose, in rows that read the same on the terminal and on paper."""

from collections.abc import Sequence

from tps_cli.core.settings import Settings
from tps_cli.dose.case import Anatomy
from tps_cli.dose.deliveries import DeliveredBeam
from tps_cli.dose.plan_dose import BeamResult
from tps_cli.dose.plan_text import BEAM_HEADINGS, beam_cells
from tps_cli.reports.text import Listing, Rows, grid_line


def beam_listing(results: Sequence[BeamResult]) -> Listing:
    rows = [[*beam_cells(result.beam), f"{result.isocentre_gy:.3f}"] for result in results if result.beam]
    return Listing([*BEAM_HEADINGS, "Gy at iso"], rows)


def anatomy_rows(anatomy: Anatomy) -> Rows:
    overrides = [
        (f"Density of {o.roi.name}", "as scanned" if o.density is None else f"{o.density:g} ({o.source})")
        for o in anatomy.overrides
    ]
    return [
        ("Body", anatomy.body or "found in the CT"),
        ("Density", f"{anatomy.density_source}; {grid_line(anatomy.patient.grid)}"),
        *overrides,
    ]


def model_rows(parts: Sequence[DeliveredBeam]) -> Rows:
    """Each model by its file, and by a fingerprint that changes whenever it is commissioned anew."""
    units = {part.unit.folder: part.unit for part in parts}
    return [
        (f"Model {folder.name}", f"{folder.model_file}; SHA-256 {unit.fingerprint}")
        for folder, unit in units.items()
    ]


def setting_rows(settings: Settings) -> Rows:
    return [
        (name, f"{s['value']} ({s['source']}{'; ' + s['note'] if 'note' in s else ''})")
        for name, s in settings.describe().items()
    ]
