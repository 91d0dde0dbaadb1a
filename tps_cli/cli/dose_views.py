"""A computed dose and its settings, for a script and for a person."""

from typing import Any

import numpy as np
from rich.console import RenderableType

from tps_cli.cli.terminal import table
from tps_cli.core.settings import Settings
from tps_cli.workflows.compute_dose import DoseResult

_POINTS_SHOWN = 50


def settings_view(settings: Settings) -> RenderableType:
    rows = [(name, s["value"], s["source"], s.get("note", "")) for name, s in settings.describe().items()]
    return table("Settings", ("setting", "value", "from", ""), rows)


def _point(point_cm: np.ndarray) -> dict[str, float]:
    x, y, z = point_cm.tolist()
    return {"x_cm": x, "y_cm": z, "depth_cm": y}


def dose_keys(result: DoseResult) -> dict[str, Any]:
    grid, values = result.dose.grid, result.dose.values
    hottest = np.array(np.unravel_index(values.argmax(), values.shape))[::-1]
    return {
        "beam": result.beam,
        "mu": result.mu,
        "max_dose_gy": values.max(),
        "max_at": _point(grid.origin_cm + hottest * grid.spacing_cm),
        "points": [
            {**_point(p), "dose_gy": dose}
            for p, dose in zip(result.points_cm, result.point_doses_gy, strict=True)
        ],
        "settings": result.settings.describe(),
    }


def dose_views(result: DoseResult) -> list[RenderableType]:
    keys = dose_keys(result)
    place = ", ".join(f"{name} {value:.4g}" for name, value in keys["max_at"].items())
    views = [settings_view(result.settings)]
    if points := keys["points"]:
        rows = [[f"{value:.5g}" for value in point.values()] for point in points[:_POINTS_SHOWN]]
        more = f" (the first {_POINTS_SHOWN}; --json gives all)" if len(points) > _POINTS_SHOWN else ""
        views.append(table(f"Point doses{more}", list(points[0]), rows))
    return [
        *views,
        f"{result.beam}, {result.mu:.5g} MU: the maximum is {keys['max_dose_gy']:.4g} Gy, at {place}.",
    ]
