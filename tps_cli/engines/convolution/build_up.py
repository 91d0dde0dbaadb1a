"""The dose near the skin as curves over depth, split into what nodes can follow and the build-up layer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tps_cli.engines.convolution.skin import KNOTS
from tps_cli.physics.attenuation import DEPTH_STEP_CM, TABLE_DEPTHS_CM

Curves = Callable[[np.ndarray], np.ndarray]  # from depths [...] in cm to Gy per MU [term, ...]

# Three cells below the skin, straight lines follow the rest of a build-up within 0.3% of the maximum. The
# layer costs time, so it ends at 1.5 cm unless that is under two cells.
_CELLS, _FEWEST_CELLS, _THICKEST_CM = 3, 2, 1.5
_WITHIN_CELL = np.linspace(-1, 1, 33)[1::2]


@dataclass(frozen=True, eq=False)
class ShallowDose:
    """An algorithm's dose near the skin. The terms go with the fluence convolved with Gaussians."""

    sigmas_cm: np.ndarray  # at the isocentre plane; the first is 0
    added_gy: np.ndarray  # [term, TABLE_DEPTHS_CM as far as there is any]: what the convolution leaves out
    convolved: Curves  # one term: what its short-ranged part gives in a broad beam
    cell_means: bool  # whether it gives each cell's mean, and not the dose at the node


class BuildUp(NamedTuple):
    thickness_cm: float  # of the layer
    added_gy: np.ndarray  # [term, depth]: to the nodes
    layer_gy: np.ndarray  # [at a point or in a node, term, knot]


def tabulated(tables_gy: np.ndarray) -> Curves:
    depths_cm = TABLE_DEPTHS_CM[: tables_gy.shape[1]]
    return lambda depth_cm: np.array([np.interp(depth_cm, depths_cm, table) for table in tables_gy])


def levelled(curves: Curves, thickness_cm: float) -> Curves:
    """Above that depth the curves go on as parabolas that are level at the skin, where no node lies above."""
    before, value, after = curves(thickness_cm + DEPTH_STEP_CM * np.array([-1, 0, 1])).T
    bend = (after - before) / (4 * DEPTH_STEP_CM * thickness_cm)

    def smooth(depth_cm: np.ndarray) -> np.ndarray:
        parabolas = (value + np.multiply.outer(depth_cm.T**2 - thickness_cm**2, bend)).T
        return np.where(depth_cm < thickness_cm, parabolas, curves(depth_cm))

    return smooth


def split_build_up(shallow: ShallowDose, step_cm: float) -> BuildUp:
    thickness_cm = max(min(_CELLS * step_cm, _THICKEST_CM), _FEWEST_CELLS * step_cm)
    added, knots_cm = tabulated(shallow.added_gy), thickness_cm * np.linspace(0, 1, KNOTS) ** 2
    smooth_added, smooth = levelled(added, thickness_cm), levelled(shallow.convolved, thickness_cm)

    def sharp(depth_cm: np.ndarray) -> np.ndarray:
        return (shallow.convolved(depth_cm) - smooth(depth_cm))[0]

    layer_gy = np.array([added(knots_cm) - smooth_added(knots_cm)] * 2)
    within_cm = _WITHIN_CELL * np.minimum(knots_cm, step_cm / 2)[:, None] * shallow.cell_means
    layer_gy[:, 0] += sharp(knots_cm), sharp(knots_cm[:, None] + within_cm).mean(axis=1)

    # On average, straight lines lie step²/12 of the curvature beside a curve, and cell means step²/24 more.
    def curvature(curves: Curves) -> np.ndarray:
        depth_cm = TABLE_DEPTHS_CM[: shallow.added_gy.shape[1]]
        return curves(np.abs(depth_cm - step_cm)) - 2 * curves(depth_cm) + curves(depth_cm + step_cm)

    added_gy = shallow.added_gy - curvature(smooth_added) / 12
    added_gy[:1] -= curvature(smooth) * (1 / 12 + shallow.cell_means / 24)
    added_gy[:, -1] = 0  # it holds beyond the table
    return BuildUp(thickness_cm, added_gy.astype(np.float32), layer_gy.astype(np.float32))
