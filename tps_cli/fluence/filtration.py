"""What absorbers do to a fluence besides weakening it: they harden it, and add the photons they scatter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.core.geometry import BeamGeometry
from tps_cli.core.patient import Patient
from tps_cli.core.plane import FluenceMap, Plane
from tps_cli.fluence.head import SMOOTH_PLANE
from tps_cli.fluence.maps import Fluence, blur, interpolate
from tps_cli.fluence.modifiers import Modifier
from tps_cli.fluence.modifiers.absorber import Absorber
from tps_cli.physics.accessory_models import Scatter
from tps_cli.physics.hardening import HARDENING_RANGE, REFERENCE_DEPTH_CM
from tps_cli.physics.model import BeamModel

_PIXEL_CM, _MARGIN_CM = 1.0, 4.0
# Beside the field, the dose has the quality of the rays that scatter to it: about this share, this widely.
_SCATTERED_SHARE, _SCATTERED_CM = 0.25, np.array(4.0)
_DEPTHS_CM = np.array([3.0, REFERENCE_DEPTH_CM, 20.0])
_PROBED_CM = np.geomspace(40, 520, 300)  # from the source, in search of the skin


@dataclass(frozen=True, eq=False)
class _Filtered:
    """Coarse maps on one plane, which add up over apertures."""

    plane: Plane
    passed: np.ndarray
    hardened: np.ndarray  # that fluence times its hardening
    sources: dict[Scatter, np.ndarray]  # that fluence times the mean free paths of each scatterer
    sad_cm: float
    deepening: float  # by which a hardening of 1 raises the dose at the last of _DEPTHS_CM over the first

    def scattered(self, scatter: Scatter, distances_cm: Sequence[float], plane: Plane) -> np.ndarray:
        """[distance, y, x]."""
        sigmas_cm = np.array([scatter.sigma_at_cm(cm, self.sad_cm) for cm in distances_cm])
        source = FluenceMap(self.plane, scatter.weight * self.sources[scatter])
        return blur(source, sigmas_cm, plane.scaled(1 / scatter.spread))

    def hardening(self, skin_cm: float) -> FluenceMap:
        """Scatter falls off faster than the inverse square from the source, as a softer beam's dose does."""
        both = np.stack([self.passed, self.hardened])
        passed, hardened = both + _SCATTERED_SHARE * blur(
            FluenceMap(self.plane, both), _SCATTERED_CM, self.plane
        )
        total, excess = np.maximum(passed, 1e-6 * passed.max() + 1e-30), 0.0
        hardening = hardened / total
        for scatter in self.sources:
            shallow, middle, deep = (1 + _SCATTERED_SHARE) * self.scattered(
                scatter, skin_cm + _DEPTHS_CM, self.plane
            )
            total = total + middle
            excess += (deep - shallow) / self.deepening - scatter.softer * middle
        return FluenceMap(
            self.plane, np.clip(hardening + excess / total, *HARDENING_RANGE).astype(np.float32)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FilteredFluence(Fluence):
    """As it is at the isocentre's distance. An engine needs it `arriving` at the patient."""

    unscattered: FluenceMap | None
    filtered: _Filtered

    def at_skin(self, skin_cm: float) -> Fluence:
        """For a body that begins this far from the source."""
        smooth = _with_scatter(self.unscattered, self.filtered, skin_cm + REFERENCE_DEPTH_CM)
        return Fluence(self.sharp, smooth, self.filtered.hardening(skin_cm))


class Filtration:
    """Gathers what passes the apertures of one direction, each behind its own absorbers or none."""

    def __init__(self, around: Plane, model: BeamModel) -> None:
        x1, x2, y1, y2 = np.add(around.bounds_cm, _MARGIN_CM * np.array([-1, 1, -1, 1])).tolist()
        plane = Plane.covering(x1, x2, y1, y2, _PIXEL_CM)
        shallow, _, deep = model.hardening_response.relative_terms(_DEPTHS_CM)[0]
        passed, hardened = np.zeros((2, *plane.shape), np.float32)
        self._sums = _Filtered(plane, passed, hardened, {}, model.sad_cm, float(deep - shallow))

    def add(self, passed: FluenceMap, modifiers: Sequence[Modifier]) -> None:
        sums = self._sums
        values = passed.on(sums.plane).values
        sums.passed[:] += values
        for absorber in (modifier for modifier in modifiers if isinstance(modifier, Absorber)):
            sums.hardened[:] += values * interpolate(absorber.hardening, absorber.plane, sums.plane)
            if absorber.scatter:
                paths = np.maximum(-np.log(absorber.transmission(sums.plane)), 0)
                sums.sources[absorber.scatter] = sums.sources.get(absorber.scatter, 0) + values * paths

    def applied_to(self, fluence: Fluence) -> Fluence:
        sums = self._sums
        if not sums.sources:
            return replace(fluence, hardening=sums.hardening(sums.sad_cm)) if sums.hardened.any() else fluence
        smooth = _with_scatter(fluence.smooth, sums, sums.sad_cm)
        return FilteredFluence(fluence.sharp, smooth, unscattered=fluence.smooth, filtered=sums)


def _with_scatter(smooth: FluenceMap | None, filtered: _Filtered, distance_cm: float) -> FluenceMap:
    scattered = sum(filtered.scattered(each, [distance_cm], SMOOTH_PLANE)[0] for each in filtered.sources)
    return FluenceMap(SMOOTH_PLANE, np.add(scattered, smooth.values if smooth else 0, dtype=np.float32))


def arriving(fluence: Fluence, patient: Patient, geometry: BeamGeometry) -> Fluence:
    """The fluence that this patient gets, which depends on how near an absorber's scatter finds the skin."""
    if not isinstance(fluence, FilteredFluence):
        return fluence
    x1, x2, y1, y2 = fluence.sharp.plane.bounds_cm
    across = (0.3, 0.5, 0.7)
    rays = np.array(
        [(x1 + a * (x2 - x1), y1 + b * (y2 - y1), geometry.sad_cm) for a in across for b in across]
    )
    places_cm = rays[:, None] * _PROBED_CM[:, None] / geometry.sad_cm
    inside = patient.holds(geometry.to_patient(places_cm.reshape(-1, 3))).reshape(len(rays), -1)
    entries_cm = _PROBED_CM[inside.argmax(axis=1)[inside.any(axis=1)]]
    return fluence.at_skin(entries_cm.mean() if entries_cm.size else geometry.sad_cm - REFERENCE_DEPTH_CM)
