"""Lists of points at which a dose is wanted."""

from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_text
from tps_cli.formats.tables import column_key, read_table, with_heading_row

PHANTOM_COLUMNS = ("x_cm", "y_cm", "depth_cm")
PATIENT_COLUMNS = ("x_mm", "y_mm", "z_mm")
MAX_POINTS = 1_000_000
MAX_COORDINATE_CM = 1000.0


def read_points(path: Path, *, phantom: bool | None = None) -> np.ndarray:
    """[n, 3] DICOM patient x, y, z in cm, in the file's order.

    Points on a `phantom` are `x_cm,y_cm,depth_cm`, which are DICOM x, z and y. Points in a patient are
    `x_mm,y_mm,z_mm`. With `phantom=None` the heading row decides.
    """
    text = read_text(path)
    if phantom is None:
        phantom = _has_phantom_headings(text)
    table = read_table(path, PHANTOM_COLUMNS if phantom else PATIENT_COLUMNS, text)
    if len(table.rows) > MAX_POINTS:
        raise InputError(f"it holds more than {MAX_POINTS:,} points", "Split it into several.", file=path)
    columns, units_per_cm = (("x_cm", "depth_cm", "y_cm"), 1) if phantom else (PATIENT_COLUMNS, 10)
    limit = MAX_COORDINATE_CM * units_per_cm
    return np.column_stack([table.numbers(column, -limit, limit) for column in columns]) / units_per_cm


def _has_phantom_headings(text: str) -> bool:
    """Whether the file comes closer to a phantom's headings than to a patient's, which win a tie."""
    head = with_heading_row(text[:20_000], PHANTOM_COLUMNS + PATIENT_COLUMNS)
    words = column_key(" ".join(line for line in head.split("\n") if not line.startswith("#")))
    return sum(name in words for name in PHANTOM_COLUMNS) > sum(name in words for name in PATIENT_COLUMNS)
