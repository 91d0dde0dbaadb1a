"""What a delivery log holds, read without its plan."""

from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.formats.files import files_in
from tps_cli.logs.log import Log, LoggedField, Meter
from tps_cli.logs.reading import read_logs, reader_of
from tps_cli.reports.inspection import Inspection, TitledListing

_WORST_LEAVES = 5
_HEADINGS = ("Field", "Beam", "Given", "Gantry °", "Collimator °")


def inspect_log(path: Path) -> Inspection | None:
    if not (path.is_file() and reader_of(path)):
        return None
    (log,) = read_logs([path])
    facts = _facts(log)
    rows = [
        ("Started", log.started),
        ("Machine", log.machine),
        ("Patient", log.patient_id),
        ("Plan UID", log.plan_uid),
        ("Snapshots", log.snapshots),
        ("MU", "not in the log" if log.mu is None else f"{log.mu:.2f}"),
        ("Leaf error, RMS", facts["leaf_rms_mm"] is not None and f"{facts['leaf_rms_mm']:.3f} mm"),
    ]
    leaves = [(leaf["name"], f"{leaf['rms_mm']:.3f}") for leaf in facts["worst_leaves"]]
    listings = [
        TitledListing(f"{log.format.name} {log.version}".strip(), ("", ""), [row for row in rows if row[1]]),
        TitledListing("Fields", _HEADINGS, list(map(_row, log.fields))),
        TitledListing("Worst leaves, against the log's own expected positions", ("Leaf", "RMS mm"), leaves),
    ]
    return Inspection("log", facts, listings)


def inspect_logs(path: Path) -> Inspection | None:
    if not (path.is_dir() and any(map(reader_of, files_in(path)))):
        return None
    logs = read_logs([path])
    rows = [(log.path.relative_to(path), *_row(field)) for log in logs for field in log.fields]
    facts = {"logs": [{"path": log.path, **_facts(log)} for log in logs]}
    return Inspection("logs", facts, [TitledListing("Delivery logs", ("File", *_HEADINGS), rows)])


def _facts(log: Log) -> dict[str, Any]:
    rms_mm, worst = log.leaf_rms_mm(), []
    if rms_mm is not None and log.format.leaf_label:
        for flat in np.argsort(-rms_mm, axis=None, kind="stable")[:_WORST_LEAVES]:
            bank, index = divmod(int(flat), rms_mm.shape[1])
            worst.append(
                {"name": log.format.leaf_label(bank, index + 1), "rms_mm": float(rms_mm[bank, index])}
            )
    return {
        "format": log.format.name,
        "version": log.version,
        "started": log.started and log.started.isoformat(),
        "machine": log.machine,
        "patient_id": log.patient_id,
        "plan_uid": log.plan_uid,
        "snapshots": log.snapshots,
        "mu": log.mu,
        "leaf_rms_mm": None if rms_mm is None else float(np.sqrt(np.mean(rms_mm**2))),
        "mean_leaf_rms_mm": None if rms_mm is None else float(rms_mm.mean()),
        "worst_leaves": worst,
        "fields": [
            {
                "name": field.name,
                "beam": field.beam_number,
                "mu": field.mu,
                "wedged_mu": field.wedged_mu,
                "imaging": not field.treats,
                "gantry_deg": _ends(field)[:, 0].tolist(),
                "collimator_deg": float(_ends(field)[0, 1]),
            }
            for field in log.fields
        ],
    }


def _ends(field: LoggedField) -> np.ndarray:
    """[(first, last), angle] of the time in which the meter ran."""
    rising = np.flatnonzero(np.diff(field.reading))
    return field.actual.angles_deg[[rising[0], rising[-1] + 1] if rising.size else [0, -1]]


def _row(field: LoggedField) -> tuple[object, ...]:
    given = {
        Meter.MU: f"{field.amount:.1f} MU",
        Meter.SHARE: f"{field.amount:.1%} of the beam",
        Meter.GANTRY: f"{field.amount:.1f}° of arc",
    }[field.meter]
    notes = ", wedged" * bool(field.wedged_mu) + ", imaging" * (not field.treats)
    first, last = (["–" if np.isnan(a) else f"{round(a, 1) % 360:.1f}" for a in end] for end in _ends(field))
    gantry = first[0] if first[0] == last[0] else f"{first[0]} to {last[0]}"
    return field.name, "" if field.beam_number is None else field.beam_number, given + notes, gantry, first[1]
