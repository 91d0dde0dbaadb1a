"""A computed dose and its settings, for a script and for a person."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rich.console import RenderableType

from tps_cli.checking.records import beam_listing
from tps_cli.cli.terminal import table
from tps_cli.core.settings import Settings
from tps_cli.dose.compute_dose import DoseResult
from tps_cli.dose.plan_dose import BeamResult, summed_uncertainty_percent
from tps_cli.evaluation.sampling import hottest_cm

_POINTS_SHOWN = 50


def settings_view(settings: Settings) -> RenderableType:
    rows = [(name, s["value"], s["source"], s.get("note", "")) for name, s in settings.describe().items()]
    return table("Settings", ("setting", "value", "from", ""), rows)


def _point(point_cm: np.ndarray, on_phantom: bool) -> dict[str, float]:
    x, y, z = point_cm.tolist()
    if on_phantom:
        return {"x_cm": x, "y_cm": z, "depth_cm": y}
    return {"x_mm": round(10 * x, 9), "y_mm": round(10 * y, 9), "z_mm": round(10 * z, 9)}


def beam_views(beams: Sequence[BeamResult]) -> list[RenderableType]:
    listed = table("Beams", *beam_listing(beams))
    listed.padding = (0, 0, 0, 0)  # the columns stay a space apart
    views: list[RenderableType] = [listed] if listed.rows else []
    if cached := sum(result.cached for result in beams):
        views.append(f"Beams taken from the cache: {cached} of {len(beams)}.")
    return views


def noise_views(beams: Sequence[BeamResult], settings: Settings) -> list[RenderableType]:
    if (percent := summed_uncertainty_percent(beams)) is None:
        return []
    histories = sum(int(result.used["histories"]) for result in beams)
    return [
        f"Dose to {settings.dose_to}, with an uncertainty of {percent:.2f}% from {histories:,} histories."
    ]


def dose_keys(result: DoseResult) -> dict[str, Any]:
    return {
        "beam": result.beam,
        "mu": result.mu,
        "max_dose_gy": result.dose.values.max(),
        "max_at": _point(hottest_cm(result.dose), result.on_phantom),
        "points": [
            {**_point(p, result.on_phantom), "dose_gy": dose}
            for p, dose in zip(result.points_cm, result.point_doses_gy, strict=True)
        ],
        "beams": [beam.to_dict() for beam in result.beams],
        "dose_to": result.settings.dose_to,
        "uncertainty_percent": result.uncertainty_percent,
        "settings": result.settings.describe(),
    }


def dose_views(result: DoseResult) -> list[RenderableType]:
    keys = dose_keys(result)
    place = ", ".join(f"{name} {value:.4g}" for name, value in keys["max_at"].items())
    views = [settings_view(result.settings), *beam_views(result.beams)]
    if points := keys["points"]:
        rows = [[f"{value:.5g}" for value in point.values()] for point in points[:_POINTS_SHOWN]]
        more = f" (the first {_POINTS_SHOWN}; --json gives all)" if len(points) > _POINTS_SHOWN else ""
        views.append(table(f"Point doses{more}", list(points[0]), rows))
    return [
        *views,
        *noise_views(result.beams, result.settings),
        f"{result.beam}, {result.mu:.5g} MU: the maximum is {keys['max_dose_gy']:.4g} Gy, at {place}.",
    ]
