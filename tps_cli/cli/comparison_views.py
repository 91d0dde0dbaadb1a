"""A comparison as JSON keys and on the terminal. It loads Numba: import it inside a command."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rich.console import RenderableType
from rich.text import Text

from tps_cli.checking import comparison_text as text
from tps_cli.cli.terminal import table
from tps_cli.evaluation.comparison import Comparison
from tps_cli.evaluation.dvh import Dvh, Metric
from tps_cli.evaluation.gamma import Gamma


def gamma_keys(gamma: Gamma) -> dict[str, Any]:
    return {
        "passed": gamma.passed,
        "verdict": gamma.verdict,
        "pass_rate": gamma.pass_rate,
        "mean_gamma": gamma.mean,
        "max_gamma": gamma.maximum,
        "points": gamma.points,
        "points_outside": gamma.points_outside,
        "criteria": asdict(gamma.criteria) | {"normalisation": gamma.normalisation},
    }


def comparison_keys(comparison: Comparison) -> dict[str, Any]:
    return {
        **gamma_keys(comparison.gamma),
        "scale_factor": comparison.scale or 1.0,
        "differences": asdict(comparison.differences),
        "dvh": [
            {
                "roi": result.roi.name,
                "volume_cm3": result.reference.volume_cm3,
                "outside_percent": result.reference.outside_percent,
                "pass_rate": result.pass_rate,
                "reference": _dvh_keys(result.reference, comparison.metrics),
                "evaluated": _dvh_keys(result.evaluated, comparison.metrics),
            }
            for result in comparison.rois
        ],
        "point_doses": [
            {
                **{f"{axis}_mm": 10 * cm for axis, cm in zip("xyz", point.point_cm, strict=True)},
                "reference_gy": point.reference_gy,
                "evaluated_gy": point.evaluated_gy,
                "difference_percent": point.difference_percent,
            }
            for point in comparison.point_doses
        ],
    }


def _dvh_keys(dvh: Dvh, metrics: Sequence[Metric]) -> dict[str, float]:
    figures = {str(metric): metric.of(dvh) for metric in metrics}
    return {"mean_gy": dvh.mean_gy, "minimum_gy": dvh.minimum_gy, "maximum_gy": dvh.maximum_gy, **figures}


def verdict_views(gamma: Gamma, scale: float | None = None) -> list[RenderableType]:
    style = "bold green" if gamma.passed else "bold red"
    return [Text(text.verdict_line(gamma, scale), style=style), text.limits_line(gamma.criteria)]


def comparison_views(comparison: Comparison) -> list[RenderableType]:
    """The verdict comes last, where it stays in sight."""
    listings = {
        "Dose-volume figures (doses in Gy)": text.dvh_listing(comparison),
        "Point doses": text.point_listing(comparison),
    }
    tables = [table(title, *listing) for title, listing in listings.items() if listing.rows]
    for wide in tables:
        wide.padding = (0, 0, 0, 0)  # the columns stay a space apart
    summary = table("Comparison", ("", ""), text.summary_rows(comparison))
    summary.show_header = False
    return [*tables, summary, *verdict_views(comparison.gamma, comparison.scale)]
