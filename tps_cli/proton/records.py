"""Proton results as plain records in mm, for JSON, CSV and tables. NaN stands for what is not known."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.formats.tables import write_table
from tps_cli.proton.bortfeld import FWHM, HEIGHT, PEAK_DEPTH, R20, R80, R90, WIDTH80, energy_mev
from tps_cli.proton.bragg import BraggFits, RangeCheck
from tps_cli.proton.mixture import Mixture
from tps_cli.proton.profiles import ProfileFit
from tps_cli.proton.samples import Curve
from tps_cli.proton.spots import SpotFit
from tps_cli.proton.strips import Reconstruction

Record = dict[str, Any]
Column = tuple[str, str, float]  # a parameter's name, the suffix of its unit, and the factor from ours

_PEAK: list[Column] = [("range", "_mm", 10), ("sigma", "_mm", 10), ("epsilon", "", 1), ("phi", "", 1)]
_PLACE: list[Column] = [("x", "_mm", 10), ("y", "_mm", 10)]
_ROTATED: list[Column] = [
    *_PLACE,
    ("sigma1", "_mm", 10),
    ("sigma2", "_mm", 10),
    ("angle", "_deg", 180 / math.pi),
]
_ALIGNED: list[Column] = [*_PLACE, ("sigma_x", "_mm", 10), ("sigma_y", "_mm", 10)]
_ISOTROPIC: list[Column] = [*_PLACE, ("sigma", "_mm", 10)]


def _with_errors(columns: Sequence[Column], values: Iterable[float], errors: Iterable[float]) -> Record:
    record = {}
    for (name, unit, factor), value, error in zip(columns, values, errors, strict=False):
        record[f"{name}{unit}"], record[f"{name}_error{unit}"] = value * factor, error * factor
    return record


def _landmarks(marks: Sequence[float]) -> Record:
    return {
        "r90_mm": 10 * marks[R90],
        "r80_mm": 10 * marks[R80],
        "r20_mm": 10 * marks[R20],
        "peak_depth_mm": 10 * marks[PEAK_DEPTH],
        "width80_mm": 10 * marks[WIDTH80],
        "fwhm_mm": 10 * marks[FWHM],
        "falloff_mm": 10 * (marks[R20] - marks[R80]),
        "energy_mev": energy_mev(marks[R80]) if marks[R80] > 0 else math.nan,
    }


def bragg_records(fits: BraggFits, check: RangeCheck | None = None) -> list[Record]:
    """A record per curve, with the landmarks of its deepest peak and a list of all its `peaks`."""
    records = []
    for c, curve in enumerate(fits.curves):
        count = len(fits.peaks(c))
        values, errors, marks = (
            a[c, :count].tolist() for a in (fits.parameters, fits.errors, fits.landmarks)
        )
        record = {
            "name": curve.name,
            "status": str(fits.status[c]),
            "converged": bool(fits.converged[c]),
            "rms_percent": float(fits.rms_percent[c]),
            **_landmarks(marks[fits.deepest[c]] if fits.deepest[c] >= 0 else [math.nan] * (FWHM + 1)),
        }
        if check:
            record["expected_r80_mm"] = 10 * float(check.expected_cm[c])
            record["deviation_mm"] = 10 * float(check.deviation_cm[c])
            record["tolerance_mm"] = 10 * float(check.tolerance_cm[c])
            record["passed"] = bool(check.passed[c]) if check.checked[c] else None
        record["peaks"] = [
            {**_with_errors(_PEAK, values[k], errors[k]), "height": marks[k][HEIGHT], **_landmarks(marks[k])}
            for k in range(count)
        ]
        records.append(record)
    return records


def profile_record(fit: ProfileFit) -> Record:
    mixture, components = fit.mixture, []
    if mixture:
        columns: list[Column] = [("area", "", 10), ("x", "_mm", 10), ("width", "_mm", 10)]
        for kind, values, errors in zip(fit.kinds, mixture.components, mixture.errors, strict=True):
            components.append({"kind": kind, **_with_errors(columns, values, errors)})
    return {
        "name": fit.curve.name,
        "status": str(fit.status),
        "converged": bool(mixture and mixture.converged),
        "rms_percent": fit.rms_percent,
        "worst_percent": fit.worst_percent,
        "centre_mm": 10 * fit.centre_cm,
        "fwhm_mm": 10 * fit.fwhm_cm,
        "background": mixture.background if mixture else math.nan,
        "components": components,
    }


def spot_record(fit: SpotFit, rotated: bool) -> Record:
    record = _lateral_record(fit, fit.measured.depth_cm, _ROTATED if rotated else _ISOTROPIC, 100)
    if fit.depth_fit is None and fit.slices[0]:
        record["background"] = fit.slices[0].background
    return record


def reconstruction_record(result: Reconstruction) -> Record:
    columns = _ALIGNED if result.elliptical else _ISOTROPIC
    record = _lateral_record(
        result, result.spot.depth_cm, columns, 1 / result.measured.chamber.pixel_area_cm2
    )
    return {**record, "maximum": float(result.spot.dose.max()), "undetermined": list(result.undetermined)}


def _lateral_record(
    result: SpotFit | Reconstruction, depth_cm: np.ndarray | None, columns: list[Column], per_cm2: float
) -> Record:
    def components(fit: Mixture, first: Column) -> list[Record]:
        rows = zip(fit.components, fit.errors, strict=True)
        return [_with_errors([first, *columns], values, errors) for values, errors in rows]

    residual = result.residual_percent
    fitted = {index: fit for index, fit in enumerate(result.slices) if fit}
    record: Record = {
        "kind": "image" if depth_cm is None else "volume",
        "converged": all(fit.converged for fit in fitted.values()),
        "rms_percent": float(np.sqrt(np.mean(residual**2))),
        "worst_percent": float(np.abs(residual).max()),
    }
    if depth_cm is None or result.depth_fit is None:
        return {**record, "components": components(fitted[0], ("integral", "", per_cm2))}
    record["depth_dose"] = bragg_records(result.depth_fit)[0]
    record["converged"] &= record["depth_dose"]["converged"]
    record["slices"] = [
        {
            "depth_mm": 10 * depth_cm[i],
            "converged": fit.converged,
            "components": components(fit, ("weight", "", 1)),
        }
        for i, fit in fitted.items()
    ]
    return record


def write_records(path: Path, records: Sequence[Record], nested: str) -> None:
    """A CSV row per record. The records in its list `nested` follow in columns such as `peak1_range_mm`."""
    rows = [
        {key: value for key, value in record.items() if key != nested}
        | {
            f"{nested.removesuffix('s')}{number}_{key}": value
            for number, item in enumerate(record[nested], 1)
            for key, value in item.items()
        }
        for record in records
    ]
    keys = max((list(row) for row in rows), key=len)
    cells = ([_cell(row.get(key)) for key in keys] for row in rows)
    write_table(path, ["curve" if key == "name" else key for key in keys], cells)


def write_lateral_records(path: Path, record: Record) -> None:
    """A row per slice of a volume, or one for an image."""
    whole = {key: value for key, value in record.items() if key != "undetermined"}
    write_records(path, record.get("slices", [whole]), "components")


def write_fitted_curves(path: Path, heading: str, pairs: Iterable[tuple[Curve, np.ndarray]]) -> None:
    """A row per sample of each curve, beside its fitted values."""

    def rows() -> Iterator[list[object]]:
        for curve, fitted in pairs:
            for row in np.column_stack([10 * curve.position_cm, curve.dose, fitted, fitted - curve.dose]):
                yield [curve.name, *map(_cell, row.tolist())]

    write_table(path, ["curve", heading, "dose", "fit", "residual"], rows())


def _cell(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def shown(record: Record, key: str, decimals: int = 2) -> str:
    """A value for a person, with its standard error if it has one: at least 1 in the last digit."""
    name, _, unit = key.rpartition("_")
    value = record[key]
    error = record.get(f"{name}_error_{unit}" if name else f"{key}_error", math.nan)
    if not math.isfinite(value):
        return "-"
    if key in ("phi", "area", "integral"):
        decimals = max(0, 3 - math.floor(math.log10(value))) if value > 0 else 0
        if decimals > 6 or value > 1e7:
            return f"{value:.3e}" + f"±{error:.0e}" * math.isfinite(error)
    return f"{value:z.{decimals}f}" + f"±{max(error, 0.1**decimals):.{decimals}f}" * math.isfinite(error)


def component_table(
    groups: Sequence[tuple[str, Sequence[Record]]], first: str
) -> tuple[list[str], list[list[str]]]:
    """The headings and rows that show labelled lists of components. `first` heads the labels."""
    keys = [key for key in next((items[0] for _, items in groups if items), {}) if "_error" not in key]
    rows = [
        [label * (number == 0), *(item[key] if key == "kind" else shown(item, key) for key in keys)]
        for label, items in groups
        for number, item in enumerate(items)
    ]
    return [first, *(key.replace("_", " ").replace("sigma", "σ") for key in keys)], rows


def lateral_summary(record: Record, of: str) -> tuple[list[str], list[str], list[list[str]]]:
    """Lines of text, then the headings and rows of a table, for an image or a dozen slices of a volume."""
    lines = [
        f"Residual: {record['rms_percent']:.2f}% RMS and {record['worst_percent']:.2f}% at worst, of {of}. "
        + ("Converged." if record["converged"] else "NOT converged.")
    ]
    if record["kind"] == "image":
        lines += [f"Background: {record['background']:.4g}."] if record.get("background") else []
        return lines, *component_table([("", record["components"])], "")
    depth = record["depth_dose"]
    lines.append(
        "Depth dose: "
        + ", ".join(f"R{level} {shown(depth, f'r{level}_mm')} mm" for level in (90, 80, 20))
        + f", {shown(depth, 'energy_mev', 1)} MeV, residual {shown(depth, 'rms_percent')}% RMS."
    )
    slices = record["slices"][:: math.ceil(len(record["slices"]) / 12)]
    if len(slices) < len(record["slices"]):
        lines.append(
            f"{len(slices)} of {len(record['slices'])} slices are shown; the table and the JSON hold all."
        )
    return lines, *component_table([(f"{s['depth_mm']:.2f}", s["components"]) for s in slices], "depth mm")
