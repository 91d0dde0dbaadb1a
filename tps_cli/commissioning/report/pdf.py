"""The printable reports on a beam model: central-axis agreement, and the whole commissioning."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from tps_cli.commissioning.agreement import DepthDoseAgreement
from tps_cli.commissioning.report import plots, records
from tps_cli.commissioning.report.records import figure_text, verdict_text
from tps_cli.commissioning.review import CALIBRATION_PERCENT, HIGH_DOSE_PERCENT, Review
from tps_cli.core.settings import Settings
from tps_cli.core.version import VERSION
from tps_cli.formats.files import write_text
from tps_cli.physics.model import BeamModel
from tps_cli.reports.pages import FAIL_COLOUR, MUTED_COLOUR, Document, pdf_report

T = TypeVar("T")

_DEPTH_DOSE_METHOD = (
    "Each scan is smoothed, and the computed curve is tied to it at 10 cm. Differences are computed minus "
    "smoothed, in per cent of the maximum. "
    "Build-up γ is the worst from 0.5 cm to dmax at "
)


def write_depth_dose_report(
    path: Path,
    beam: str,
    model: BeamModel,
    agreements: Sequence[DepthDoseAgreement],
    tolerance_percent: float,
    settings: Settings,
    warnings: Sequence[str],
) -> None:
    failures = sum(agreement.p95_percent > tolerance_percent for agreement in agreements)
    with pdf_report(path, f"Central-axis dose: {beam}") as document:
        outcome = (
            f"FAIL: {failures} of {len(agreements)} curves are outside"
            if failures
            else "Pass: every curve is within"
        )
        document.banner(f"{outcome} {tolerance_percent:g}%", passed=not failures)
        document.paragraph(
            f"A field passes when 95% of its points from dmax on are within {tolerance_percent:g}% of the "
            f"maximum. {_DEPTH_DOSE_METHOD}2% or 1 mm; it does not count toward the verdict. The matrix is "
            f"{settings.spacing_across_cm:g} cm across and {settings.spacing_along_cm:g} cm along the rays. "
            f"Collapsed cone (CC) uses 8 x {settings.azimuth_angles} cones ({settings.integrator}); "
            "PB is pencil beam."
        )
        _add_warnings(document, warnings)
        document.table(*records.depth_dose_rows(agreements, tolerance_percent))
        document.heading("The model", keep_with=0.2)
        document.table(*records.model_rows(model))
        document.signature_lines()
        document.new_page()
        for field in _grouped(agreements, _depth_dose_setup):
            plots.draw_depth_dose(document, field, tolerance_percent)


def write_commissioning_report(
    path: Path,
    beam: str,
    model: BeamModel,
    review: Review,
    inputs: Mapping[str, str],
    warnings: Sequence[str],
) -> None:
    """The PDF, and the same as JSON beside it."""
    record = {"format_version": 1, "tps_version": VERSION, "beam": beam, "inputs_sha256": dict(inputs)}
    results = records.review_record(review)
    with pdf_report(path, f"Commissioning: {beam}") as document:
        document.banner(records.verdict_line(review), passed=review.passed)
        sampled = " Monte Carlo (MC) answers for the open beam's central axis." * ("mc" in model.by_algorithm)
        document.paragraph(
            f"Collapsed cone (CC) and pencil beam (PB) against the measurements, by AAPM MPPG 5.b.{sampled}"
        )
        _add_warnings(document, warnings)
        document.table(*records.region_rows(review))
        document.heading("The model", keep_with=0.2)
        document.table(*records.model_rows(model))
        document.heading("Its inputs (SHA-256)")
        document.table(("", ""), list(inputs.items()))
        document.signature_lines()

        plots.draw_model(document, model)
        document.heading("Phantom and collimator scatter")
        document.table(*records.scatter_rows(model))
        _add_review(document, model, review, results)
        for name, own in review.accessories.items():
            document.new_page()
            document.heading(f"The {name}")
            _add_review(document, model, own, results["accessories"][name])
    record |= {**results, **records.model_record(model), "warnings": list(warnings)}
    write_text(path.with_suffix(".json"), json.dumps(record, indent=1))


def _add_warnings(document: Document, warnings: Sequence[str]) -> None:
    for warning in warnings:
        document.paragraph(f"Warning: {warning}", FAIL_COLOUR)


def _add_review(
    document: Document, model: BeamModel, review: Review, results: Mapping[str, list[dict]]
) -> None:
    for key, heading in (
        ("calibration", f"Calibration, in cGy/MU (limit {CALIBRATION_PERCENT:g}%)"),
        ("factors", f"Its factor over the open beam (limit {HIGH_DOSE_PERCENT:g}%)"),
        ("output_factors", f"Output factors (limit {HIGH_DOSE_PERCENT:g}%)"),
        ("sweeping_gaps", f"Sweeping gaps, over the open field (limit {HIGH_DOSE_PERCENT:g}%)"),
    ):
        if results[key]:
            document.heading(heading)
            document.table(*records.output_rows(results[key]))
    if review.depth_doses:
        _add_depth_doses(document, review, results)
    if review.profiles:
        _add_profiles(document, model, review, results)


def _add_depth_doses(document: Document, review: Review, results: Mapping[str, list[dict]]) -> None:
    document.heading("Depth doses")
    document.paragraph(f"{_DEPTH_DOSE_METHOD}2% or 2 mm.", MUTED_COLOUR)
    rows = [
        [r["field"], f"{r['ssd_cm']:g}", r["algorithm"].upper()]
        + [figure_text(r["worst_percent"]), figure_text(r["build_up_gamma"]), verdict_text(r["passed"])]
        for r in results["depth_doses"]
    ]
    document.table(("field (cm)", "SSD", "by", "worst from dmax on (%)", "build-up γ", "verdict"), rows)
    for field in _grouped(review.depth_doses, _depth_dose_setup):
        plots.draw_depth_dose(document, field, HIGH_DOSE_PERCENT)


def _add_profiles(
    document: Document, model: BeamModel, review: Review, results: Mapping[str, list[dict]]
) -> None:
    document.heading("Profiles", keep_with=0.15)
    document.paragraph(
        f"Scans are centred, and ours blurred by a detector of {records.detectors_text(model)}. "
        "The figures are each region's worst: in per cent of the axis dose over the inner 80% (but 3 mm from "
        "the edge at least) and from 1.5 cm beyond the edge, and in mm at the 50% edge. A dash marks a "
        "region that was not scanned.",
        MUTED_COLOUR,
    )
    rows = [
        [pair[0]["field"], pair[0]["axis"], f"{pair[0]['depth_cm']:g}"]
        + [
            cell
            for r in pair
            for cell in (
                *(figure_text(r[key], 1) for key in ("inner_percent", "edge_mm", "tail_percent")),
                verdict_text(r["passed"]),
            )
        ]
        for pair in _grouped(
            results["profiles"], lambda r: (r["field"], r["ssd_cm"], r["axis"], r["depth_cm"])
        )
    ]
    names = dict.fromkeys(agreement.algorithm.upper() for agreement in review.profiles)
    headings = (heading for name in names for heading in (f"{name} inner", "edge", "tail", name))
    document.table(("field", "axis", "depth", *headings), rows)
    for scans in _grouped(review.profiles, lambda a: (a.profile.field, a.profile.ssd_cm, a.profile.axis)):
        plots.draw_profiles(document, scans, HIGH_DOSE_PERCENT)


def _depth_dose_setup(agreement: DepthDoseAgreement) -> object:
    return agreement.curve.scan.field, agreement.curve.scan.ssd_cm


def _grouped(items: Iterable[T], key: Callable[[T], object]) -> list[list[T]]:
    groups: dict[object, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())
