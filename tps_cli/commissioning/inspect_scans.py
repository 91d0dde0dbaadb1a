"""`inspect` for scan files and output factors."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from tps_cli.commissioning.importing.output_factors import read_factor_sheets
from tps_cli.formats.files import files_in
from tps_cli.formats.scans import Scan, is_scan_file, read_scans
from tps_cli.formats.sheets import MAX_FILE_BYTES
from tps_cli.physics.measurements import field_name
from tps_cli.reports.inspection import Inspection, TitledListing

_STATED = (
    "kind",
    "axis",
    "field_cm",
    "ssd_cm",
    "depth_cm",
    "radiation",
    "energy",
    "fff",
    "wedged",
    "wedge",
    "calculated",
    "detector",
    "detector_mm",
    "shaped_by",
    "off_axis_cm",
    "field_offset_cm",
    "medium",
    "machine",
    "format",
    "file",
    "line",
)


def inspect_scans(path: Path) -> Inspection | None:
    scans = [scan for file in files_in(path) if is_scan_file(file) for scan in read_scans(file)]
    if not scans:
        return None
    facts, listings = {"curves": [curve_facts(scan) for scan in scans]}, curve_listings(scans)
    if zipfile.is_zipfile(path) and (factors := inspect_output_factors(path)):
        facts, listings = {**facts, **factors.facts}, [*listings, *factors.listings]
    return Inspection("scans", facts, listings)


def curve_facts(scan: Scan) -> dict[str, Any]:
    extent = {"points": scan.dose.size, "range_cm": (scan.position_cm.min(), scan.position_cm.max())}
    return {name: getattr(scan, name) for name in _STATED} | extent


def curve_listings(scans: Sequence[Scan]) -> list[TitledListing]:
    headings = ("Curve", "Beam", "Field", "SSD", "Depth", "From, to", "Points")
    return [
        TitledListing(f"{file} ({name}; lengths in cm)", headings, [_row(scan) for scan in group])
        for (file, name), group in groupby(scans, lambda scan: (scan.file, scan.format))
    ]


def _row(scan: Scan) -> tuple[object, ...]:
    is_photon = scan.radiation in (None, "photon")
    beam = (
        scan.energy and f"{scan.energy:g} {'MV' if is_photon else 'MeV'}",
        not is_photon and scan.radiation,
        scan.fff and "FFF",
        scan.wedged and (f"wedge {scan.wedge}" if scan.wedge else "wedged"),
        scan.shaped_by == "leaves" and "leaves",
        scan.calculated and "calculated",
        max(scan.off_axis_cm, scan.field_offset_cm) >= 0.1 and "off-axis",
        scan.medium != "water" and f"in {scan.medium}",
    )
    return (
        f"{scan.axis} profile" if scan.kind == "profile" else scan.kind,
        " ".join(word for word in beam if word) or "-",
        field_name(scan.field_cm) if scan.field_cm else "-",
        *("-" if length is None else f"{length:g}" for length in (scan.ssd_cm, scan.depth_cm)),
        f"{scan.position_cm.min():.1f}, {scan.position_cm.max():.1f}",
        scan.dose.size,
    )


def inspect_output_factors(path: Path) -> Inspection | None:
    if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES or not (sheets := read_factor_sheets(path)):
        return None
    for sheet in sheets:
        if sheet.damage:
            raise sheet.damage
    sheets = [replace(sheet, factors=tuple(map(sheet.with_setup, sheet.factors))) for sheet in sheets]
    facts = [
        {**stated._asdict(), "conditions": stated.conditions.cells(), "sheet": sheet.name}
        for sheet in sheets
        for stated in sheet.factors
    ]
    listings = [
        TitledListing(
            f"Output factors in {sheet.name or path}",
            ("Field (cm)", "SSD (cm)", "Depth (cm)", "Factor"),
            [
                (field_name(f.field_cm), *(f"{v:g}" if v else "-" for v in (f.ssd_cm, f.depth_cm, f.factor)))
                for f in sheet.factors
            ],
        )
        for sheet in sheets
    ]
    return Inspection("output_factors", {"output_factors": facts}, listings)
