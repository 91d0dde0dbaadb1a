"""Our own pdd.csv and profiles.csv, as scans."""

import re
from pathlib import Path

from tps_cli.formats.beam_tables import read_curves
from tps_cli.formats.scans.scan import Scan

NAME = "tps CSV"
SIGNATURE = r"(?i)^(?=[^`:\n]{0,300}$)(?=.*field\W?_?x)(?=.*dose)"  # a heading row, and no text about one


def read(path: Path, text: str) -> list[Scan]:
    profiles = re.search(r"(?im)^(?=.*field\W?_?x)(?=.*(?:position|axis))", text[:20_000])
    return [
        Scan(
            path,
            int(curve.lines[0]),
            NAME,
            curve.axis,
            curve.position_cm,
            curve.depth_cm,
            0.0,
            curve.dose,
            field_cm=curve.field_cm,
            ssd_cm=curve.ssd_cm,
            **curve.conditions._asdict(),
        )
        for curve in read_curves(path, profiles=bool(profiles), text=text)
    ]
