"""A computed dose and its settings, for a script and for a person."""

from collections.abc import Sequence

from tps_cli.cli.details import Detail, View
from tps_cli.cli.terminal import table
from tps_cli.core.settings import Settings
from tps_cli.dose.plan_dose import BeamResult, summed_uncertainty_percent
from tps_cli.dose.plan_text import beam_listing
from tps_cli.dose.result import DoseResult


def settings_view(settings: Settings) -> View:
    rows = [(name, s["value"], s["source"], s.get("note", "")) for name, s in settings.describe().items()]
    return Detail("the settings", table("Settings", ("setting", "value", "from", ""), rows))


def beam_views(beams: Sequence[BeamResult]) -> list[View]:
    listed = table("Beams", *beam_listing(beams))
    views: list[View] = [Detail("the beams", listed)] if listed.rows else []
    if cached := sum(result.cached for result in beams):
        views.append(f"Beams taken from the cache: {cached} of {len(beams)}.")
    return views


def noise_views(beams: Sequence[BeamResult], settings: Settings) -> list[View]:
    if (percent := summed_uncertainty_percent(beams)) is None:
        return []
    histories = sum(int(result.used["histories"]) for result in beams)
    return [
        f"Dose to {settings.dose_to}, with an uncertainty of {percent:.2f}% from {histories:,} histories."
    ]


def dose_views(result: DoseResult) -> list[View]:
    keys = result.to_dict()
    place = ", ".join(f"{name} {value:.4g}" for name, value in keys["max_at"].items())
    views = [settings_view(result.settings), *beam_views(result.beams)]
    if points := keys["points"]:
        rows = [[f"{value:.5g}" for value in point.values()] for point in points]
        views.append(table("Point doses", list(points[0]), rows))
    return [
        *views,
        *noise_views(result.beams, result.settings),
        f"{result.beam}, {result.mu:.5g} MU: the maximum is {keys['max_dose_gy']:.4g} Gy, at {place}.",
    ]
