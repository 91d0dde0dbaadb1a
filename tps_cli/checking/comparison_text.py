"""A comparison in words and rows, the same on the terminal and on paper. Nothing here draws."""

from collections.abc import Iterator, Sequence

from tps_cli.evaluation.checks import rounded_down
from tps_cli.evaluation.comparison import Comparison, RoiComparison
from tps_cli.evaluation.dvh import Metric
from tps_cli.evaluation.gamma import Gamma
from tps_cli.evaluation.gamma_criteria import GammaCriteria, Grade
from tps_cli.reports.text import Listing, Rows, number

_VERDICTS = {
    Grade.PASS: "PASS",
    Grade.OUT_OF_TOLERANCE: "FAIL, out of tolerance",
    Grade.ACTION: "FAIL, below the action limit",
}


def verdict_line(gamma: Gamma, scale: float | None = None) -> str:
    rescaled = "" if scale is None else " (rescaled)"
    return f"{_VERDICTS[gamma.verdict]}: {rounded_down(gamma.pass_rate)}% of points pass{rescaled}"


def limits_line(criteria: GammaCriteria) -> str:
    source = "as in AAPM TG-218" if criteria.is_tg218 else "which are not the criteria of AAPM TG-218"
    return (
        f"Gamma {criteria}; tolerance limit {criteria.pass_rate_percent:g}%, "
        f"action limit {criteria.action_percent:g}%, {source}."
    )


def gamma_rows(gamma: Gamma, unit: str = "Gy") -> Rows:
    capped = " or more" if gamma.maximum >= gamma.criteria.max_gamma * (1 - 1e-6) else ""
    outside = f", of which {gamma.points_outside:,} outside the evaluated grid" * bool(gamma.points_outside)
    origin = "as given" if gamma.criteria.normalisation else "the greatest reference dose compared"
    return [
        ("Points evaluated", f"{gamma.points:,}{outside}"),
        ("Gamma", f"mean {gamma.mean:.3f}, maximum {gamma.maximum:.2f}{capped}"),
        ("100% is", f"{gamma.normalisation:.4g} {unit}, {origin}"),
    ]


def summary_rows(comparison: Comparison) -> Rows:
    apart = comparison.differences
    spread = f"from {apart.minimum_percent:+.1f}% to {apart.maximum_percent:+.1f}%"
    scale = [] if comparison.scale is None else [("Evaluated dose multiplied by", f"{comparison.scale:.4f}")]
    return [
        *scale,
        *gamma_rows(comparison.gamma),
        ("Evaluated − reference", f"mean {apart.mean_percent:+.2f}%, rms {apart.rms_percent:.2f}%, {spread}"),
        ("Passing on dose alone", f"{rounded_down(apart.within_criterion_percent)}%"),
        ("Evaluated / reference", f"{number(apart.high_dose_ratio, '.4f')} (median above half the maximum)"),
    ]


def dvh_listing(comparison: Comparison) -> Listing:
    """Three rows an ROI: reference, evaluated, and their difference."""
    metrics = comparison.metrics
    headings = ["ROI", "Dose", "Mean", "Max", *map(str, metrics), "γ pass %"]
    return Listing(headings, [row for result in comparison.rois for row in _dvh_rows(result, metrics)])


def _dvh_rows(result: RoiComparison, metrics: Sequence[Metric]) -> Iterator[list[str]]:
    wanted, found = (
        [dvh.mean_gy, dvh.maximum_gy, *(metric.of(dvh) for metric in metrics)]
        for dvh in (result.reference, result.evaluated)
    )
    decimals = 2 if result.reference.maximum_gy >= 5 else 3
    outside = result.reference.outside_percent
    note = f"  {outside:.1f}% off grid" if outside >= 0.05 else ""
    volume = f"  {result.reference.volume_cm3:.{1 if result.reference.volume_cm3 >= 10 else 3}f} cm³"
    yield [
        result.roi.name,
        "ref.",
        *(number(v, f".{decimals}f") for v in wanted),
        rounded_down(result.pass_rate),
    ]
    yield [volume, "eval.", *(number(v, f".{decimals}f") for v in found), ""]
    yield [note, "diff.", *(number(b - a, f"+z.{decimals}f") for a, b in zip(wanted, found, strict=True)), ""]


def point_listing(comparison: Comparison) -> Listing:
    rows = [
        [
            ", ".join(f"{cm * 10:z.1f}" for cm in point.point_cm),
            number(point.reference_gy, ".4g"),
            number(point.evaluated_gy, ".4g"),
            number(point.difference_percent, "+z.2f"),
        ]
        for point in comparison.point_doses
    ]
    return Listing(["DICOM x, y, z (mm)", "Reference (Gy)", "Evaluated (Gy)", "Difference (%)"], rows)
