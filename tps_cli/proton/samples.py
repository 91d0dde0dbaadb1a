"""Measured dose, as the fits take it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curve:
    """A depth dose or a profile. It may be empty, unordered or not finite: the fits mark or mend that."""

    name: str
    position_cm: np.ndarray
    dose: np.ndarray


@dataclass(frozen=True)
class SpotDose:
    """An image [y, x], or with `depth_cm` a volume [depth, y, x]. The axes ascend and all is finite."""

    dose: np.ndarray
    x_cm: np.ndarray
    y_cm: np.ndarray
    depth_cm: np.ndarray | None = None
