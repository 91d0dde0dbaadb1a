"""sweeping_gaps.csv: a chamber's readings on the axis while gaps between the leaves cross a field."""

import re
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.formats.beam_tables import optional_column
from tps_cli.formats.tables import Table, read_table
from tps_cli.physics.measurements import LeafField, OutputFactor

COLUMNS = ("gap_mm", "reading")
# The usual test: gaps whose middle travels 12 cm, across a 10x10 field, with the chamber at the isocentre.
# Each optional column has that value, and the lowest and highest that it may have.
_SETUP = {"sweep_cm": (12, 2, 40), "field_cm": (10, 3, 25), "ssd_cm": (90, 40, 250), "depth_cm": (10, 1, 35)}
_OPEN, _CLOSED = re.compile(r"open\b.*", re.I), re.compile(r"(closed|blocked|shut|transmission)\b.*", re.I)
_GAP_MM = (0.5, 60)
_MOST_TRANSMISSION, _MOST_DLG_MM = 0.1, 6.0
_SWEEP_AGREES = 0.08  # head scatter alone may tilt the readings by a few per cent


def read_sweeping_gaps(path: Path, machine: Machine) -> tuple[OutputFactor, ...]:
    """The readings per MU over the open field's: the open field, the closed leaves, then each gap."""
    table = read_table(path, COLUMNS)
    words = table.text("gap_mm")
    is_open, is_closed = (np.array([bool(kind.fullmatch(w)) for w in words]) for kind in (_OPEN, _CLOSED))
    is_gap = ~is_open & ~is_closed
    gaps_mm = table.only(is_gap).numbers("gap_mm", *_GAP_MM)
    if not (is_open.any() and is_closed.any() and np.unique(gaps_mm).size >= 2):
        raise InputError(
            "it needs the open field, the closed leaves and two gaps or more",
            "Under gap_mm write open, closed, and each gap's width in mm.",
            file=path,
            line=table.rows[0].line,
        )
    readings = _readings_per_mu(table)
    readings /= readings[is_open].mean()
    sweep_cm, side_cm, ssd_cm, depth_cm = (_one_value(table, name) for name in _SETUP)
    transmission = float(readings[is_closed].mean())
    if transmission > _MOST_TRANSMISSION:
        cause = f"the closed leaves read {transmission:.0%} of the open field"
        raise table.error(int(is_closed.argmax()), cause, "Give the same MU to each, or a column mu.")
    _check_line(table.only(is_gap), gaps_mm, (readings[is_gap] - transmission) / (1 - transmission), sweep_cm)

    jaws_cm, beyond_cm = (side_cm, side_cm), side_cm + 2
    fields = {LeafField((0.0, beyond_cm), jaws_cm, machine, centre_cm=beyond_cm): transmission}
    for gap_mm in np.unique(gaps_mm).tolist():
        field = LeafField((gap_mm / 10, beyond_cm), jaws_cm, machine, sweep_cm)
        fields[field] = float(readings[is_gap][gaps_mm == gap_mm].mean())
    swept = (OutputFactor(field.size_cm, ssd_cm, depth_cm, ratio, field) for field, ratio in fields.items())
    return OutputFactor(jaws_cm, ssd_cm, depth_cm, 1.0), *swept


def _readings_per_mu(table: Table) -> np.ndarray:
    readings, mu = table.numbers("reading"), optional_column(table, "mu", 1, 1e5)
    readings *= np.sign(np.median(readings))  # an electrometer may show either sign
    if (readings <= 0).any():
        row = int(np.argmax(readings <= 0))
        raise table.error(row, f"reading is {table.text('reading')[row]}", "Give all with one sign, none 0.")
    if None in mu and any(mu):
        raise table.error(mu.index(None), "mu is empty", "Give it in every row, or in none.")
    return readings / [value or 1.0 for value in mu]


def _one_value(table: Table, name: str) -> float:
    usual, low, high = _SETUP[name]
    stated = [(row, value) for row, value in enumerate(optional_column(table, name, low, high)) if value]
    for row, value in stated:
        if value != stated[0][1]:
            raise table.error(row, f"{name} is {value:g}, not {stated[0][1]:g}", "Give one setup's readings.")
    return stated[0][1] if stated else float(usual)


def _check_line(gaps: Table, gaps_mm: np.ndarray, open_shares: np.ndarray, sweep_cm: float) -> None:
    """The share of the time that the chamber lies in a gap is (gap + DLG) / sweep."""
    slope, intercept = np.polyfit(gaps_mm, open_shares, 1)
    if abs(10 * sweep_cm * slope - 1) > _SWEEP_AGREES:
        found = f"as over a sweep of {0.1 / slope:.3g} cm, not {sweep_cm:g}" if slope > 0 else "downward"
        remedy = "Check each reading and that the gaps are in mm; give the gap's travel in a column sweep_cm."
        raise gaps.error(0, f"the readings grow with the gap {found}", remedy)
    if abs(intercept / slope) > _MOST_DLG_MM:
        cause = f"the readings give a dosimetric leaf gap of {intercept / slope:.1f} mm"
        raise gaps.error(0, cause, "Check the closed leaves' reading, and the gaps' widths.")
