"""The readings of strip chambers."""

from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.tables import column_key, read_keyed_table, read_table
from tps_cli.proton.chamber import Axis, Chamber, Layer, StripReadings
from tps_cli.proton.files.arrays import MAX_MAGNITUDE, even_axis, is_array_file, read_arrays, with_units
from tps_cli.proton.files.curves import table_curves
from tps_cli.proton.files.wiring import MAX_PIXELS_ACROSS
from tps_cli.proton.samples import Curve


def read_projections(path: Path, spacing_mm: float | None = None) -> StripReadings:
    """Two crossed planes: a table of positions, x and y, or an array of x then y with `spacing_mm`."""
    if is_array_file(path):
        planes = _array_planes(path, spacing_mm)
    else:
        if spacing_mm is not None:
            warn(f"{path} holds its own positions, so the given spacing is not used.")
        planes = _table_planes(path)
    x_cm, x_layer, x_readings = _plane(path, "x", planes[0])
    y_cm, y_layer, y_readings = _plane(path, "y", planes[1])
    return StripReadings(Chamber(x_cm, y_cm, [x_layer, y_layer]), [x_readings, y_readings])


def _array_planes(path: Path, spacing_mm: float | None) -> list[Curve]:
    readings = read_arrays(path)["dose"]
    if readings.ndim == 2 and readings.shape[1] == 2:
        readings = readings.T
    if spacing_mm is None or readings.size % 2 or readings.shape[:-1] not in ((), (2,)):
        raise InputError(
            f"an array of shape {readings.shape} does not tell where its strips are",
            "Give two equal planes, x then y, and `spacing_mm`; or for a multi-layer chamber `wiring`.",
            file=path,
        )
    return [Curve("", even_axis(len(plane), spacing_mm), plane) for plane in readings.reshape(2, -1)]


def _table_planes(path: Path) -> list[Curve]:
    remedy = "Two planes need the columns position_mm,x,y; a multi-layer chamber needs `wiring`."
    table, key = read_keyed_table(path, with_units("position"), remedy)
    curves = table_curves(table, key)
    planes = [[curve for curve in curves if axis in column_key(curve.name).split("_")] for axis in "xy"]
    if [len(found) for found in planes] != [1, 1]:
        raise InputError("it does not have one column x and one column y", remedy, file=path, line=1)
    return [planes[0][0], planes[1][0]]


def _plane(path: Path, axis: Axis, curve: Curve) -> tuple[np.ndarray, Layer, np.ndarray]:
    """The even grid that the strips lie on, their layer and their readings. A strip may be missing."""
    live = np.abs(curve.dose) <= MAX_MAGNITUDE
    order = np.argsort(curve.position_cm[live])
    position_cm, readings = curve.position_cm[live][order], curve.dose[live][order]
    steps = np.diff(position_cm)
    if len(position_cm) < 4 or steps.min() <= 0:
        raise InputError(
            f"the {axis} plane needs 4 strips or more, each listed once", "Check them.", file=path
        )
    pixels = np.r_[0, np.cumsum(np.rint(steps / np.median(steps)))]
    pitch_cm = np.ptp(position_cm) / pixels[-1]
    uneven = np.abs(position_cm - position_cm[0] - pixels * pitch_cm).max() > 0.2 * pitch_cm
    if uneven or np.diff(pixels).min() < 1 or pixels[-1] >= MAX_PIXELS_ACROSS:
        raise InputError(
            f"the {axis} strips do not lie on an even grid of at most {MAX_PIXELS_ACROSS}",
            "Check their positions.",
            file=path,
        )
    channel_of_pixel = np.full(int(pixels[-1]) + 1, -1)
    channel_of_pixel[pixels.astype(int)] = np.arange(len(pixels))
    if missing := max(len(channel_of_pixel), len(live)) - len(pixels):
        warn(f"{path}: {missing} of the {axis} strips have no reading and are left out.")
    grid_cm = position_cm[0] + np.arange(len(channel_of_pixel)) * pitch_cm
    return grid_cm, Layer(axis, channel_of_pixel), readings


def read_layers(path: Path, chamber: Chamber) -> StripReadings:
    """A multi-layer chamber's readings: a table layer,channel,reading, or an array in that order."""
    counts = np.array([layer.channels for layer in chamber.layers])
    readings = read_arrays(path)["dose"] if is_array_file(path) else _layer_table(path, counts)
    if readings.shape != (counts.sum(),):
        raise InputError(
            f"it has {' × '.join(map(str, readings.shape))} readings, the wiring {counts.sum()} channels",
            "Give one reading for each channel, layer after layer.",
            file=path,
        )
    by_layer = np.split(readings, np.cumsum(counts)[:-1])
    for layer, values in enumerate(by_layer):
        if not (usable := np.abs(values) <= MAX_MAGNITUDE).all():
            raise InputError(
                f"layer {layer}, channel {usable.argmin()} has no reading", "Give one for each.", file=path
            )
    return StripReadings(chamber, by_layer)


def _layer_table(path: Path, counts: np.ndarray) -> np.ndarray:
    table = read_table(path, ["layer", "channel", "reading"])
    readings, starts = np.full(counts.sum(), np.nan), np.cumsum(counts) - counts
    columns = table.numbers("layer", 0), table.numbers("channel", 0), table.numbers("reading")
    for row, (layer, channel, reading) in enumerate(zip(*columns, strict=True)):
        place = f"layer {layer:g}, channel {channel:g}"
        if layer % 1 or channel % 1 or layer >= len(counts) or channel >= counts[int(layer)]:
            raise table.error(row, f"the wiring has no {place}", "Both count from 0.")
        if np.isfinite(readings[index := starts[int(layer)] + int(channel)]):
            raise table.error(row, f"{place} is listed twice", "Keep one row.")
        readings[index] = reading
    return readings
