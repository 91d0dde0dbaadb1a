"""A volume's trilinear interpolant. It holds its outer values up to the grid's faces; beyond, it is NaN."""

import numpy as np
import scipy

from tps_cli.core.grid import Grid, Triple, Volume
from tps_cli.core.jit import inline, kernel
from tps_cli.core.threads import for_ranges

_SLACK_CM = 1e-9
_FACE = 0.5 + 1e-4  # voxels from the outermost centre, with more slack than _SLACK_CM


def as_float32(values: np.ndarray) -> np.ndarray:
    """The one kind of array that the kernels are compiled for."""
    return np.require(values, np.float32, ["C", "W", "A"])


def centres_within(grid: Grid, low_cm: np.ndarray, high_cm: np.ndarray) -> tuple[slice, ...]:
    """The [z, y, x] slices of the voxels whose centres lie in a box."""
    first = np.ceil(grid.indices(low_cm - _SLACK_CM)).clip(0, grid.shape)
    stop = np.floor(grid.indices(high_cm + _SLACK_CM) + 1).clip(0, grid.shape)
    return tuple(slice(int(a), int(b)) for a, b in zip(first, stop, strict=True))


def part_of(grid: Grid, box: tuple[slice, ...]) -> Grid:
    """The grid of the voxels in [z, y, x] slices."""
    first, stop = np.array([(part.start, part.stop) for part in box[::-1]]).T
    return Grid(
        tuple(grid.origin_cm + first * np.array(grid.spacing_cm)), grid.spacing_cm, tuple(stop - first)
    )


def hottest_cm(volume: Volume) -> np.ndarray:
    """The centre (x, y, z) of the voxel with the highest value."""
    index = np.array(np.unravel_index(volume.values.argmax(), volume.values.shape))[::-1]
    return volume.grid.origin_cm + index * volume.grid.spacing_cm


def centre_of_largest_cm(grid: Grid, region: np.ndarray) -> Triple:
    """The voxel of a region's largest connected part that lies nearest to that part's middle."""
    (box,) = scipy.ndimage.find_objects(region.view(np.uint8))
    grid, region = part_of(grid, box), region[box]
    parts = scipy.ndimage.label(region)[0]
    largest = np.bincount(parts[region]).argmax()
    points = np.argwhere(parts == largest)[:, ::-1] * grid.spacing_cm + grid.origin_cm
    x, y, z = points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()].tolist()
    return x, y, z


def peak_width_cm(volume: Volume) -> float | None:
    """The least full width at half maximum, along the axes through the highest value; None with no peak.

    An axis counts where the values fall that far on both sides without ending in 0, as at a body's skin.
    """
    values = volume.values
    k, j, i = np.unravel_index(values.argmax(), values.shape)
    if (half := values[k, j, i] / 2) <= 0:
        return None
    widths_cm = [np.inf]
    lines = values[k, j], values[k, :, i], values[:, j, i]
    for line, peak, spacing_cm in zip(lines, (i, j, k), volume.grid.spacing_cm, strict=True):
        falls = [(side, int(np.argmax(side < half))) for side in (line[peak:], line[peak::-1])]
        if all(n and side[n] > 0 for side, n in falls):
            widths_cm.append(spacing_cm * sum(n - (half - s[n]) / (s[n - 1] - s[n]) for s, n in falls))
    return float(min(widths_cm))


def values_at(volume: Volume, points_cm: np.ndarray) -> np.ndarray:
    """The values at points [n, (x, y, z)]."""
    return _at_indices(as_float32(volume.values), volume.grid.indices(points_cm).reshape(-1, 3).copy())


def resample(volume: Volume, grid: Grid) -> Volume:
    """The values at the voxel centres of another grid."""
    if grid == volume.grid:
        return volume
    origin = tuple(np.subtract(grid.origin_cm, volume.grid.origin_cm) / volume.grid.spacing_cm)
    step = tuple(np.divide(grid.spacing_cm, volume.grid.spacing_cm))
    values = np.empty(grid.shape, np.float32)
    for_ranges(_on_grid, len(values), as_float32(volume.values), origin, step, values)
    return Volume(grid, values)


@inline
def _neighbours(index: float, count: int) -> tuple[np.uint64, np.uint64, float]:
    index = min(max(index, 0.0), count - 1.0)
    low = int(index)
    return np.uint64(low), np.uint64(min(low + 1, count - 1)), index - low


@inline
def _between(low: float, high: float, share: float) -> float:
    return low + share * (high - low)


@inline
def interpolate(values: np.ndarray, z: float, y: float, x: float) -> float:
    """At fractional indices, which are clipped to the grid."""
    k0, k1, w = _neighbours(z, values.shape[0])
    j0, j1, v = _neighbours(y, values.shape[1])
    i0, i1, u = _neighbours(x, values.shape[2])
    low = _between(
        _between(values[k0, j0, i0], values[k0, j0, i1], u),
        _between(values[k0, j1, i0], values[k0, j1, i1], u),
        v,
    )
    high = _between(
        _between(values[k1, j0, i0], values[k1, j0, i1], u),
        _between(values[k1, j1, i0], values[k1, j1, i1], u),
        v,
    )
    return _between(low, high, w)


@inline
def _covers(shape: tuple[int, ...], z: float, y: float, x: float) -> bool:
    return min(z, y, x) >= -_FACE and max(z - shape[0], y - shape[1], x - shape[2]) <= _FACE - 1


@kernel
def _at_indices(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    found = np.empty(len(indices))
    for n in range(len(indices)):
        z, y, x = indices[n, 0], indices[n, 1], indices[n, 2]
        found[n] = interpolate(values, z, y, x) if _covers(values.shape, z, y, x) else np.nan
    return found


@kernel
def _on_grid(
    first: int, stop: int, values: np.ndarray, origin: Triple, step: Triple, out: np.ndarray
) -> None:
    for k in range(first, stop):
        for j in range(out.shape[1]):
            for i in range(out.shape[2]):
                x, y, z = origin[0] + i * step[0], origin[1] + j * step[1], origin[2] + k * step[2]
                out[k, j, i] = interpolate(values, z, y, x) if _covers(values.shape, z, y, x) else np.nan
