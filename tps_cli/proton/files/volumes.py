"""A spot in a volume that does not say where its beam enters: an RTDOSE, or a MATLAB array."""

from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import warn
from tps_cli.formats.dicom.dataset import open_header
from tps_cli.formats.dicom.rtdose import read_dose

_ENTRANCE = 0.05  # of the largest slice's sum: a Bragg curve enters at 0.15 or more
_MAX_DRIFT = 0.035  # of the spot's centre with depth: 2° changes a range by 0.06%


def is_dicom(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() == ".dcm" or open_header(path) is not None)


def beam_axis(dose: np.ndarray) -> tuple[int, bool]:
    """The axis along which the beam runs, and whether it runs towards the first index.

    Across the beam the summed dose is symmetric. Along it, the peak lies beyond the centre of the dose.
    """
    lopsided, backwards = [], []
    for axis, count in enumerate(dose.shape):
        sums, index = (
            np.maximum(np.moveaxis(dose, axis, 0).sum(axis=(1, 2), dtype=float), 0),
            np.arange(count),
        )
        centre = sums @ index / (sums.sum() or 1)
        mirrored = np.interp(2 * centre - index, index, sums, left=0, right=0)
        lopsided.append(np.abs(sums - mirrored).sum() / (sums.sum() or 1))
        high = sums * (sums >= 0.8 * sums.max())  # a spread-out peak has no single highest slice
        backwards.append(bool(high @ index < centre * high.sum()))
    return (axis := int(np.argmax(lopsided))), backwards[axis]


def read_rtdose(path: Path, first_depth_mm: float | None) -> dict[str, np.ndarray]:
    """As the arrays of an .npz. x and y are the patient's axes across the beam, in their own order."""
    volume = read_dose(path, relative=True).volume
    dose, axes_cm = np.asarray(volume.values, float), volume.grid.axes_cm[::-1]
    if not dose.max() > 0:
        raise InputError("it holds no dose", "Export it again.", file=path)
    if 1 in dose.shape:
        kept = [axis_cm for axis_cm in axes_cm if axis_cm.size > 1]
        return {"dose": dose.squeeze(), **dict(zip(("x_cm", "y_cm"), kept[::-1], strict=False))}
    axis, backwards = beam_axis(dose)
    dose = np.moveaxis(dose, axis, 0)[:: -1 if backwards else 1]
    y_cm, x_cm = (axis_cm for other, axis_cm in enumerate(axes_cm) if other != axis)
    sums, step_cm = dose.sum(axis=(1, 2)), volume.grid.spacing_cm[2 - axis]
    first = int(np.argmax(sums >= _ENTRANCE * sums.max()))
    first_cm = (
        step_cm / 2
        if first_depth_mm is None
        else require_range("the first depth", first_depth_mm, -1000, 1000, "mm") / 10
    )
    dose, depth_cm = dose[first:], first_cm + step_cm * np.arange(len(dose) - first)
    _require_straight(path, dose, x_cm, y_cm, depth_cm)
    warn(
        f"{path}: by its dose, the beam runs along the patient's {'-' if backwards else '+'}{'zyx'[axis]}. "
        f"The first slice with dose is taken to lie at {10 * first_cm:g} mm depth in water; "
        "`first_depth_mm` sets it."
    )
    return {"dose": dose, "x_cm": x_cm, "y_cm": y_cm, "depth_cm": depth_cm}


def _require_straight(
    path: Path, dose: np.ndarray, x_cm: np.ndarray, y_cm: np.ndarray, depth_cm: np.ndarray
) -> None:
    sums = dose.sum(axis=(1, 2))
    if (lit := sums >= 2 * _ENTRANCE * sums.max()).sum() < 3:
        raise InputError("its dose shows no Bragg curve along any axis", "Export a larger grid.", file=path)
    centres_cm = np.column_stack([dose.sum(axis=1) @ x_cm, dose.sum(axis=2) @ y_cm])[lit] / sums[lit, None]
    if (drift := np.hypot(*np.polyfit(depth_cm[lit], centres_cm, 1)[0])) > _MAX_DRIFT:
        raise InputError(
            f"its beam is {np.degrees(np.arctan(drift)):.0f}° off the nearest axis of the grid",
            "Calculate the spot along an axis, as at a gantry angle of 0° or 90°.",
            file=path,
        )
