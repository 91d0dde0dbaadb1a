"""The leaves that a plan is made for, and where they may stand in one beam."""

from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.limits import LEAF_LIMITS, Limits
from tps_cli.core.machine import LEAF_MODELS, LeafModel, Machine
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam, ControlPoints, LeafBanks
from tps_cli.core.plane import Jaws
from tps_cli.fluence.leaves import leaf_model

_PARKING_CM = 0.5  # how far under a jaw a shut pair may go
_PLACES = 2  # positions are written to 0.1 mm


@dataclass(frozen=True, eq=False)
class Collimator:
    model: LeafModel
    limits: Limits

    @classmethod
    def of(cls, machine: Machine, energy: Energy, name: str | None) -> "Collimator":
        """The leaves of that name, or else the machine's, with the machine's own values and limits."""
        key = "".join(name.lower().split()) if name else machine.leaf_model
        if key is None:
            key = "millennium120"
            warn(
                "machine.toml names no leaves, so the plan is made for the Millennium 120. Choose with `mlc`."
            )
        if key not in LEAF_LIMITS:
            remedy = f"Choose `mlc` among {', '.join(LEAF_LIMITS)}."
            raise InputError(f"no plan can be made for the leaves {name or key!r}", remedy)
        own = machine.leaf_model in (None, key)
        set_here = {limit: value for limit, value in machine.limits.items() if own or "leaf" not in limit}
        plain = cls(LEAF_MODELS[key], replace(LEAF_LIMITS[key], **set_here))
        leaves = LeafBanks("x", plain.boundaries_cm, np.zeros((1, 2, plain.boundaries_cm.size - 1)))
        shut = Beam(1, "", ControlPoints(np.zeros(1), np.zeros((1, 3)), leaves=(leaves,)), (), energy)
        return replace(plain, model=leaf_model(shut, machine))

    @property
    def boundaries_cm(self) -> np.ndarray:
        edges_cm = np.r_[0, np.cumsum(self.model.widths_cm[0])]
        return edges_cm - edges_cm[-1] / 2

    def pairs_within(self, half_cm: float) -> slice:
        """Those that come so close to the axis."""
        first = int(np.count_nonzero(self.boundaries_cm[1:] <= 1e-6 - half_cm))
        return slice(first, len(self.boundaries_cm) - 1 - first)

    def jaws_round(self, x1_cm: float, x2_cm: float, y1_cm: float, y2_cm: float) -> Jaws:
        """As close round a box as they can stand, and no wider than both banks together can cover."""
        limits = self.limits
        half_x_cm = limits.half_field_cm - _PARKING_CM
        half_y_cm = min(limits.half_field_cm, self.boundaries_cm[-1])
        past_x_cm = limits.x_jaw_overtravel_cm if self.model.x_jaws else limits.leaf_overtravel_cm - 1
        x1, x2 = np.clip([x1_cm, x2_cm], [-half_x_cm, -past_x_cm], [past_x_cm, half_x_cm])
        past_y_cm = limits.y_jaw_overtravel_cm
        y1, y2 = np.clip([y1_cm, y2_cm], [-half_y_cm, -past_y_cm], [past_y_cm, half_y_cm])
        too_wide_cm = max(x2 - x1 - 2 * (limits.leaf_span_cm - 2 * _PARKING_CM), 0)
        return Jaws(*np.round([x1 + too_wide_cm / 2, x2 - too_wide_cm / 2, y1, y2], _PLACES).tolist())

    def travel_cm(self, jaws: Jaws) -> np.ndarray:
        """[bank, (least, most)]: each bank's carriage stands at its own side of the field."""
        limits, gap_cm = self.limits, self.limits.leaf_gap_cm
        left, right = jaws.x1_cm - _PARKING_CM, jaws.x2_cm + _PARKING_CM
        return np.array(
            [
                [left, min(right - gap_cm, left + limits.leaf_span_cm, limits.leaf_overtravel_cm)],
                [max(left + gap_cm, right - limits.leaf_span_cm, -limits.leaf_overtravel_cm), right],
            ]
        )

    def parked_cm(self, jaws: Jaws) -> np.ndarray:
        """[bank]: where a pair stands that is never used; under the X2 jaw if it can reach that."""
        return self.deliverable(np.full((1, 2, 1), self.travel_cm(jaws)[0, 1]), jaws, np.zeros(0))[0, :, 0]

    def deliverable(self, tips_cm: np.ndarray, jaws: Jaws, steps_cm: np.ndarray) -> np.ndarray:
        """Tips [control point, bank, pair], rounded and moved as little as travel, speed and gap demand."""
        per_cm = 10**_PLACES
        least, most = (self.travel_cm(jaws) * per_cm).T[:, :, None]
        least, most = np.ceil(least - 1e-6), np.floor(most + 1e-6)
        steps, gap = np.floor(steps_cm * per_cm), np.ceil(self.limits.leaf_gap_cm * per_cm - 1e-6)
        most[0] = min(most[0], most[1] - gap)
        tips = np.rint(tips_cm * per_cm).clip(least, most)
        for point, (low, high) in enumerate(tips):
            if point:
                before, step = tips[point - 1], steps[point - 1]
                tips[point] = tips[point].clip(before - step, before + step)
            np.maximum(high, low + gap, out=high)
        return tips / per_cm
