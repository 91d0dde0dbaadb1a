"""Volumes and contours as short text for the page's script. Each is coarsened until it fits its budget.

Lengths become DICOM's mm here. page.js holds the reverse of each step.
"""

import base64
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tps_cli.checking.region import Box
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.structures import Roi
from tps_cli.evaluation.gamma import PASSING_GAMMA
from tps_cli.evaluation.sampling import centres_within

Packed = dict[str, Any]

# In bytes of text. Together with the tables they keep a page under 15 MB, which mail servers still take.
_CT_BYTES, _DOSE_BYTES, _GAMMA_BYTES, _CONTOUR_BYTES = 6_500_000, 2_000_000, 1_500_000, 1_500_000
_MOST_VOXELS = 24_000_000  # of a volume, which a browser unpacks in about a second
_SAMPLE_PLANES = 8  # that foretell a volume's size
_DOSE_STEPS, _GAMMA_STEP, _FINEST_CONTOUR_MM = 4000, 0.01, 0.1
# Fine where the soft tissues differ, and coarse in lung, bone and metal.
_DENSITIES = np.r_[0:0.85:0.025, 0.85:1.1999:0.01, 1.2:2.1999:0.025, np.geomspace(2.2, 25, 30)].round(3)


def pack_density(density: Volume, box_cm: Box) -> Packed:
    edges = (_DENSITIES[1:] + _DENSITIES[:-1]) / 2
    table = np.searchsorted(edges, np.arange(25_001) / 1000).astype(np.uint16) + 1

    def encode(values: np.ndarray) -> np.ndarray:
        return table.take((1000 * values + 0.5).astype(np.int32), mode="clip")

    (packed,) = _fitted([density], box_cm, encode, _CT_BYTES)
    return packed | {"table": _DENSITIES.tolist()}


def pack_doses(doses: Sequence[Volume], box_cm: Box) -> list[Packed]:
    """They share a grid, and are thinned alike, so that their difference stays that of true voxels."""
    step_gy = max(float(np.nanmax(dose.values)) for dose in doses) / _DOSE_STEPS
    packed = _fitted(doses, box_cm, lambda gy: _codes(np.rint(gy / step_gy)), _DOSE_BYTES)
    return [one | {"step": step_gy} for one in packed]


def pack_gamma(gamma: Volume, box_cm: Box) -> Packed:
    """Rounded up, and a merged voxel has the worst of its parts, so that no failure is lost."""

    def encode(values: np.ndarray) -> np.ndarray:
        return _codes(np.ceil(values / (PASSING_GAMMA * _GAMMA_STEP)))

    (packed,) = _fitted([gamma], box_cm, encode, _GAMMA_BYTES, merged=True)
    return packed | {"step": _GAMMA_STEP}


def pack_contours(rois: Sequence[Roi]) -> list[Packed]:
    for doublings in range(12):
        packed = [_contours(roi, _FINEST_CONTOUR_MM * 2**doublings) for roi in rois]
        if sum(len(one["vertices"]) for one in packed) <= _CONTOUR_BYTES:
            break
    return packed


def _codes(steps: np.ndarray) -> np.ndarray:
    """0 stands for NaN."""
    return np.nan_to_num(steps.clip(0, 60_000) + 1).astype(np.uint16)


def _text(numbers: np.ndarray) -> str:
    """Neighbours differ little, so their steps, with the sign folded into the lowest bit, deflate well."""
    steps = np.diff(numbers.ravel(), prepend=np.uint16(0)).view(np.int16)
    folded = ((steps << 1) ^ (steps >> 15)).astype("<i2").view(np.uint8)
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = (
        deflater.compress(folded[::2].tobytes()),
        deflater.compress(folded[1::2].tobytes()),
        deflater.flush(),
    )
    return base64.b64encode(b"".join(parts)).decode()


def _fitted(
    volumes: Sequence[Volume],
    box_cm: Box,
    encode: Callable[[np.ndarray], np.ndarray],
    budget: int,
    *,
    merged: bool = False,
) -> list[Packed]:
    """The part of each in the box, at every voxel or else at every second or third along the finest axes."""
    grid = volumes[0].grid
    part, spacing = centres_within(grid, *box_cm), np.array(grid.spacing_cm)
    strides, corner = np.ones(3, int), grid.origin_cm + spacing * [s.start for s in part[::-1]]
    while True:
        thinned = [_thinned(volume.values[part], strides[::-1], merged) for volume in volumes]
        if thinned[0].size <= _MOST_VOXELS and all(_may_fit(values, encode, budget) for values in thinned):
            texts = [_text(np.array([encode(plane) for plane in values])) for values in thinned]
            if max(map(len, texts)) <= budget:
                break
        widths = spacing * (strides + 1)
        strides += widths <= 1.05 * widths.min()
    shown = Grid(
        tuple(corner + merged * spacing * (strides - 1) / 2), tuple(spacing * strides), thinned[0].shape[::-1]
    )
    placing = {"origin": np.multiply(shown.origin_cm, 10), "spacing": np.multiply(shown.spacing_cm, 10)}
    return [
        {key: mm.round(5).tolist() for key, mm in placing.items()} | {"counts": shown.counts, "codes": text}
        for text in texts
    ]


def _may_fit(values: np.ndarray, encode: Callable[[np.ndarray], np.ndarray], budget: int) -> bool:
    sample = values[:: max(len(values) // _SAMPLE_PLANES, 1)]
    return len(_text(encode(sample))) * len(values) / len(sample) <= 1.1 * budget


def _thinned(values: np.ndarray, strides: np.ndarray, merged: bool) -> np.ndarray:
    if not merged:
        return values[:: strides[0], :: strides[1], :: strides[2]]
    for axis in np.flatnonzero(strides > 1):
        values = np.fmax.reduceat(values, np.arange(0, values.shape[axis], strides[axis]), axis)
    return values


def _contours(roi: Roi, step_mm: float) -> Packed:
    """Vertices are whole steps from a corner. Those that then repeat are dropped."""
    low_mm, high_mm = (10 * corner[:2] for corner in roi.bounds_cm)
    step_mm = max(step_mm, float((high_mm - low_mm).max()) / 60_000)
    slabs, vertices = [], []
    for slab in roi.slabs:
        rounded = [np.rint((10 * polygon - low_mm) / step_mm) for polygon in slab.polygons]
        kept = [polygon[(polygon != np.roll(polygon, 1, axis=0)).any(axis=1)] for polygon in rounded]
        slabs.append([round(10 * slab.low_cm, 2), round(10 * slab.high_cm, 2), [len(p) for p in kept]])
        vertices += kept
    text = _text(np.vstack(vertices).T.astype(np.uint16))
    return {"corner": low_mm.tolist(), "step": step_mm, "slabs": slabs, "vertices": text}
