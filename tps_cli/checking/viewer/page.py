"""Fill page.html. Users' text is escaped on its way in, and the page allows no script but its own."""

import base64
import hashlib
import json
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np

from tps_cli.checking import text
from tps_cli.checking.region import Box
from tps_cli.checking.report import DoseComparison
from tps_cli.checking.viewer import packing
from tps_cli.core.grid import Triple, Volume
from tps_cli.epid.text import fault_lines, fluence_listing
from tps_cli.evaluation.comparison import RoiComparison
from tps_cli.evaluation.sampling import resample
from tps_cli.formats.files import replacing
from tps_cli.reports.text import Listing, footer_line

if TYPE_CHECKING:
    from tps_cli.checking.batch import PlanChecks

_CURVE_POINTS, _ROIS_SHOWN, _MOST_ROWS = 200, 8, 1000
_MARGIN_CM = 1.0
# They can be told apart both on a CT and on white, which the colours of a structure set often cannot.
_COLOURS = (
    "#e6197e",
    "#00a6a6",
    "#f58518",
    "#54a24b",
    "#9467ff",
    "#c9a400",
    "#2f8fff",
    "#c8553d",
    "#8a9a00",
    "#b279a2",
)


def write_page(path: Path, report: DoseComparison) -> None:
    verdict, count, script = report.verdict, len(report.warnings), _asset("page.js")
    page = Template(_asset("page.html")).substitute(
        title=escape(report.title),
        result="pass" if verdict.passed else "fail",
        headline=escape(verdict.headline),
        findings=_items(verdict.findings),
        warning_note=f'<a href="#warnings">{count} warning{"s" * (count > 1)}</a>' * bool(count),
        reference_name=report.dose_names[0],
        evaluated_name=report.dose_names[1],
        checks="".join(_checks(report)),
        sections="\n".join(_sections(report)),
        footer=escape(footer_line()),
        data=json.dumps(_data(report), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=_asset("page.css"),
        script=script,
        script_hash=f"sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}",
    )
    _write(path, page)


def write_summary_page(path: Path, summary: "PlanChecks") -> None:
    """Several cases' verdicts, with links to their own pages beside it."""
    links = (
        f'<li><a href="./{quote(case.report.name, errors="replace")}">{escape(str(case.folder))}</a>: '
        f"{escape(case.summary)}</li>"
        for case in summary.cases
        if case.report
    )
    page = Template(_asset("summary.html")).substitute(
        result="pass" if summary.passed else "fail",
        headline=escape(summary.verdict_line),
        cases=_table("Cases", summary.listing),
        reports="".join(links) + _items(summary.errors),
        footer=escape(footer_line()),
        style=_asset("page.css"),
    )
    _write(path, page)


def _asset(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def _write(path: Path, page: str) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(page.encode(errors="replace"))


def _items(lines: Sequence[str]) -> str:
    return "".join(f"<li>{escape(line)}</li>" for line in lines)


def _table(heading: str, listing: Listing, places_cm: Sequence[Triple | None] = ()) -> str:
    """A row with a place takes the planes there."""
    head = "".join(f"<th>{escape(name)}</th>" for name in listing.headings)
    lines = [f"<tr>{head}</tr>"] * any(listing.headings)
    for index, row in enumerate(listing.rows[:_MOST_ROWS]):
        place_cm = places_cm[index] if places_cm else None
        link = f' tabindex="0" data-place="{_mm(place_cm)}"' if place_cm else ""
        cells = (
            f'<td class="{c}">{c}</td>' if c in ("pass", "FAIL") else f"<td>{escape(str(c))}</td>"
            for c in row
        )
        lines.append(f"<tr{link}>{''.join(cells)}</tr>")
    shown = f", the first {_MOST_ROWS:,} of {len(listing.rows):,}" * (len(listing.rows) > _MOST_ROWS)
    return f"<h2>{escape(heading)}{shown}</h2><table>{''.join(lines)}</table>"


def _checks(report: DoseComparison) -> Iterator[str]:
    verdict = report.verdict
    if verdict.targets:
        places_cm = [target.place_cm for target in verdict.targets]
        yield f"<div>{_table('Targets', text.target_listing(verdict), places_cm)}</div>"
    checks = _table("Checks", text.check_listing(verdict), [c.place_cm for c in text.other_checks(verdict)])
    limits = escape(text.limits_line(report.comparison.gamma.criteria))
    yield f'<div>{checks}<p class="muted">{limits}<br>Click a row to go to its place.</p></div>'


def _sections(report: DoseComparison) -> Iterator[str]:
    comparison = report.comparison
    listings = {
        "What was compared": Listing(("", ""), [*report.subject, *text.summary_rows(comparison)]),
        "Dose-volume figures (doses in Gy)": text.dvh_listing(comparison, report.verdict),
        "Point doses": text.point_listing(comparison),
        "Measured against planned fluence": fluence_listing(report.imaged),
        "Faults in the fluence": Listing(
            [""], [[line] for beam in report.imaged for line in fault_lines(beam)]
        ),
        **report.tables,
        "Settings": Listing(("", ""), [*report.provenance, *text.method_rows(comparison)]),
    }
    warnings = f"<ul>{_items(report.warnings)}</ul>" if report.warnings else "None."
    yield f'<section id="warnings"><h2>Warnings</h2>{warnings}</section>'
    yield from (f"<section>{_table(*item)}</section>" for item in listings.items() if item[1].rows)


def _data(report: DoseComparison) -> dict[str, Any]:
    comparison, verdict, patient = report.comparison, report.verdict, report.patient
    reference, gamma, box_cm = comparison.reference, comparison.gamma, _box_cm(report)
    doses = packing.pack_doses([reference, resample(comparison.evaluated, reference.grid)], box_cm)
    volumes = dict(zip(("reference", "evaluated"), doses, strict=True))
    volumes["gamma"] = packing.pack_gamma(Volume(reference.grid, gamma.values), box_cm)
    if patient:
        volumes["density"] = packing.pack_density(Volume(patient.grid, patient.density), box_cm)
    names = {
        "density": "the CT, as the density that was computed on,",
        "reference": "the doses",
        "gamma": "gamma",
    }
    sizes = [
        f"{n} at {' × '.join(f'{mm:.3g}' for mm in volumes[key]['spacing'])} mm"
        for key, n in names.items()
        if key in volumes
    ]
    rois = text.targets_first(comparison, verdict)
    contours = packing.pack_contours([result.roi for result in rois])
    failed = verdict.failures[0].name if verdict.failures else ""
    return {
        "names": report.dose_names,
        "box": [_mm(corner) for corner in box_cm],
        "worst": _mm(report.worst_place_cm),
        "layer": {"": "evaluated", "gamma": "gamma", "coverage": "reference"}.get(failed, "difference"),
        "full_gy": gamma.normalisation,
        "span_percent": 3 * gamma.criteria.percent,
        "resolution": f"This page holds {'; '.join(sizes)}.",
        "volumes": volumes,
        "rois": [_roi(*pair) | packed for pair, packed in zip(enumerate(rois), contours, strict=True)],
    }


def _roi(index: int, result: RoiComparison) -> dict[str, Any]:
    highest_gy = 1.02 * max(result.reference.maximum_gy, result.evaluated.maximum_gy, 1e-6)
    doses_gy = np.linspace(0, highest_gy, _CURVE_POINTS)
    return {
        "name": result.roi.name,
        "colour": _COLOURS[index % len(_COLOURS)],
        "shown": index < _ROIS_SHOWN,
        "highest_gy": highest_gy,
        "reference": result.reference.percent_receiving(doses_gy).round(2).tolist(),
        "evaluated": result.evaluated.percent_receiving(doses_gy).round(2).tolist(),
    }


def _box_cm(report: DoseComparison) -> Box:
    """Round the patient and every place that a check names; with no patient, round the reference."""
    corners = [
        *(report.patient.matter_bounds_cm if report.patient else report.comparison.reference.grid.bounds_cm)
    ]
    corners += [np.array(check.place_cm) for check in report.verdict.checks if check.place_cm]
    return np.min(corners, axis=0) - _MARGIN_CM, np.max(corners, axis=0) + _MARGIN_CM


def _mm(place_cm: Triple | np.ndarray) -> list[float]:
    return np.multiply(place_cm, 10).round(4).tolist()
