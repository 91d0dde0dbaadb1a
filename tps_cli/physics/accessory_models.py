"""A commissioned hard wedge and a commissioned cone. Lengths across the beam are at the isocentre plane."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy

from tps_cli.physics.measurements import FieldSize

WEDGE_MATERIAL = "lead"  # every wedge is described by the lead that attenuates as much
_SOFTENING_TANGENT = 0.15  # a flattened beam has half of its softening this far off the axis


@dataclass(frozen=True)
class Scatter:
    """The photons that an absorber scatters once: a Gaussian about each ray that passes it."""

    weight: float  # of the passed fluence, for each mean free path
    sigma_cm: float
    spread: float  # jaws below the absorber let its scatter out wider by this factor
    softer: float  # their hardening lies below that of the passed photons by this
    source_cm: float  # from the source to the absorber

    def sigma_at_cm(self, distance_cm: float, sad_cm: float) -> float:
        """They diverge from the absorber, not from the source, so they lie closer together near it."""
        share = max(1 - self.source_cm / distance_cm, 0.15)
        return self.sigma_cm * share / max(1 - self.source_cm / sad_cm, 0.15)


@dataclass(frozen=True, eq=False)
class WedgeModel:
    scanned_deg: int  # its orientation in the tank
    position_cm: np.ndarray  # ascending towards the thin edge
    thickness_cm: np.ndarray  # of WEDGE_MATERIAL
    reach_cm: float  # half the widest field along the slope that was measured in any way
    profiled_cm: float  # the same for the profiles
    softening: float  # far off the axis it attenuates more by this share
    extra_hardening: float  # for each mean free path, beyond that of WEDGE_MATERIAL
    scatter: Scatter
    # What all that leaves unexplained of the factors that were measured, in fields [along the slope, across].
    fields_cm: np.ndarray = field(default_factory=lambda: np.full((1, 2), 10.0))
    outputs: np.ndarray = field(default_factory=lambda: np.ones(1))

    def path_cm(self, position_cm: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """Along each ray, lengthened for the softer spectrum off the axis."""
        softer = tangent**2 / (tangent**2 + _SOFTENING_TANGENT**2)
        thickness_cm = np.interp(position_cm, self.position_cm, self.thickness_cm)
        return thickness_cm * np.hypot(1, tangent) * (1 + self.softening * softer)

    def output(self, field_cm: FieldSize) -> float:
        """Exact in the measured fields, smooth between them, and level beyond them."""
        measured = np.log(self.fields_cm)
        wanted = np.clip(np.log(np.maximum(field_cm, 0.1)), measured.min(axis=0), measured.max(axis=0))
        nearness = np.exp(-np.linalg.norm(np.vstack([measured, wanted])[:, None] - measured, axis=-1))
        mean = self.outputs.mean()
        return float(mean + nearness[-1] @ np.linalg.solve(nearness[:-1], self.outputs - mean))


@dataclass(frozen=True, eq=False)
class ConeModel:
    """A disc that the source blurs, and the tail that passes the cone's wall or scatters from it."""

    diameter_mm: float  # as it is named
    radius_cm: float
    sigma_cm: float
    tail: float  # at the disc's edge
    tail_cm: float  # the length over which the tail falls by e
    hardening: float
    widest_jaws_cm: float  # beyond this side the beam may pass outside the cone
    outputs: Mapping[str, float]  # the fluence of 1 MU well inside the disc, by algorithm
    # It takes up how collapsed cone's kernel, which does not widen with depth, errs in so narrow a beam.
    cc_hardening: float | None = None

    def shape(self, radius_cm: np.ndarray) -> np.ndarray:
        disc = scipy.special.chndtr(
            (self.radius_cm / self.sigma_cm) ** 2, 2, (radius_cm / self.sigma_cm) ** 2
        )
        return disc + (1 - disc) * self.tail * np.exp(
            -np.maximum(radius_cm - self.radius_cm, 0) / self.tail_cm
        )

    def output(self, algorithm: str) -> float:
        """An algorithm that has none of its own takes pencil beam's, whose kernel is Monte Carlo's."""
        return self.outputs.get(algorithm, self.outputs["pb"])

    def hardening_for(self, algorithm: str) -> float:
        return self.cc_hardening if algorithm == "cc" and self.cc_hardening is not None else self.hardening
