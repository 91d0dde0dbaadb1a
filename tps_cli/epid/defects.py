"""Hot and dead pixels: spots too small and too steep for any beam to have cast them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_WINDOW = 5
_RANK = 9  # a field's corner fills 9 of the 25 pixels and a line two pixels wide 10, so both stay
_FINE_PIXEL_CM = 0.06  # at the isocentre; a coarser pixel may hold a whole gap between leaves
_MAX_PASSES = 4  # a cluster is worn away from its rim
_AT_ONCE = 100_000


def repaired(values: np.ndarray, pixel_cm: float) -> tuple[np.ndarray, int]:
    """The image with each defect replaced by the median round it, and their number."""
    height = float(np.quantile(values[::3, ::3], 0.999))  # of the field, whatever a few hot pixels read
    margin = height * (0.1 if pixel_cm <= _FINE_PIXEL_CM else 1.0)
    if margin <= 0:
        return values, 0
    values, count = values.copy(), 0
    windows = sliding_window_view(values, (_WINDOW, _WINDOW))
    suspects = _beside_a_jump(values, margin)
    for _ in range(_MAX_PASSES):
        before = count
        for first in range(0, suspects.size, _AT_ONCE):
            rows, columns = np.unravel_index(suspects[first : first + _AT_ONCE], values.shape)
            top = np.clip(rows - _WINDOW // 2, 0, windows.shape[0] - 1)
            left = np.clip(columns - _WINDOW // 2, 0, windows.shape[1] - 1)
            around = np.sort(windows[top, left].reshape(-1, _WINDOW**2))
            low, median, high = around[:, [_RANK - 1, _WINDOW**2 // 2, -_RANK]].T
            own = values[rows, columns]
            bad = (own > high + np.abs(high) + margin) | (own < low - np.abs(low) / 2 - margin)
            values[rows[bad], columns[bad]] = median[bad]
            count += int(bad.sum())
        if count == before:
            break
        suspects = _beside_a_jump(values, margin)
    return values, count


def _beside_a_jump(values: np.ndarray, margin: float) -> np.ndarray:
    beside = np.zeros(values.shape, bool)
    for low, high in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        jumps = np.abs(values[high] - values[low]) > margin
        beside[low] |= jumps
        beside[high] |= jumps
    return np.flatnonzero(beside)
