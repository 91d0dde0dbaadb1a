"""A stereotactic cone, from its commissioned shape."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tps_cli.core.accessories import Cone
from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.plane import Jaws, Plane
from tps_cli.physics.accessory_models import ConeModel
from tps_cli.physics.model import BeamModel

CONE_PIXEL_CM = 0.05
_SAME_MM = 0.051
_USUAL_JAWS_CM = 5.0
_CLEAR_CM = 0.2  # from the cone's edge to jaws that leave its penumbra alone
_PIXEL_SAMPLES = (-0.29, 0.29)  # Gauss's two points, in pixels


@dataclass(frozen=True, eq=False)
class MountedCone:
    fitted: ConeModel

    @classmethod
    def of(cls, cone: Cone, jaws: Jaws, model: BeamModel) -> "MountedCone":
        fitted = commissioned_cone(cone, model)
        edges_cm = np.array([-jaws.x1_cm, jaws.x2_cm, -jaws.y1_cm, jaws.y2_cm])
        if edges_cm.max() > fitted.widest_jaws_cm / 2 + 0.05:
            raise InputError(
                f"the jaws open to {edges_cm.max():g} cm from the axis, so the beam may bypass the {cone}",
                f"Close them to {fitted.widest_jaws_cm:g} cm square, or give the jaws that it was "
                "measured with as jaws_x_cm and jaws_y_cm in cone_output_factors.csv.",
            )
        if edges_cm.min() < fitted.radius_cm + _CLEAR_CM:
            warn(f"The jaws cut into the {cone}. Their edge is taken as sharp, and its output as unchanged.")
        return cls(fitted)

    @property
    def usual_jaws(self) -> Jaws:
        side_cm = min(max(_USUAL_JAWS_CM, 2 * self.fitted.radius_cm + 1), self.fitted.widest_jaws_cm)
        return Jaws.centred(side_cm, side_cm)

    @cached_property
    def plane(self) -> Plane:
        """Over all that its jaws may leave open."""
        half_cm = self.fitted.widest_jaws_cm / 2
        return Plane.covering(-half_cm, half_cm, -half_cm, half_cm, CONE_PIXEL_CM)

    @lru_cache(maxsize=2)  # noqa: B019  (an arc asks for the same plane again)
    def transmission(self, plane: Plane) -> np.ndarray:
        x_cm, y_cm = (
            np.add.outer(np.multiply(_PIXEL_SAMPLES, pixel_cm), centres_cm)
            for centres_cm, pixel_cm in zip((plane.x_cm, plane.y_cm), plane.pixel_cm, strict=True)
        )
        radius_cm = np.sqrt(x_cm[:, None, None] ** 2 + y_cm[..., None] ** 2)
        steps_cm = np.arange(0, radius_cm.max() + 0.01, 0.005)
        return np.interp(radius_cm, steps_cm, self.fitted.shape(steps_cm)).mean(axis=(0, 1), dtype=np.float32)


def commissioned_cone(cone: Cone, model: BeamModel) -> ConeModel:
    for fitted in model.cones.values():
        if abs(fitted.diameter_mm - cone.diameter_mm) < _SAME_MM:
            return fitted
    known = f", which has the cones of {', '.join(model.cones)} mm" if model.cones else ""
    raise InputError(
        f"the {cone} is not commissioned for {model.energy}{known}",
        "Measure its depth dose or TMR, a profile and its output factor. Put them into the beam's folder as "
        "cone_pdd.csv or cone_tmr.csv, cone_profiles.csv and cone_output_factors.csv, and run "
        "`tps generate-beam-parameters`.",
    )
