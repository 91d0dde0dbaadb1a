"""An open field's image, and the fluence that it should deconvolve to."""

from dataclasses import astuple, dataclass

import numpy as np
import scipy

from tps_cli.core.errors import InputError
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.epid.image import Pixels, PortalImage
from tps_cli.fluence.apertures import open_field
from tps_cli.fluence.maps import Fluence
from tps_cli.physics.model import BeamModel

MIN_FIELD_CM = 1.0
_EDGE_CM, _TAIL_CM = 0.5, 10.0  # how far those zones reach from the field's edge
_SEARCH_CM, _STEP_CM = 1.0, 0.01  # for an edge, to either side of its jaw


@dataclass(frozen=True, eq=False)
class ExpectedImage:
    """The computed fluence on an image's pixels."""

    jaws: Jaws  # moved to where the image shows them
    fluence: np.ndarray
    zones: dict[str, np.ndarray]  # masks: centre, inside, edges and tails

    @property
    def centre(self) -> float:
        return float(self.fluence[self.zones["centre"]].mean())

    def centre_of(self, values: np.ndarray) -> float:
        """As a share of the computed fluence there."""
        return float(values[self.zones["centre"]].mean()) / self.centre


@dataclass(frozen=True, eq=False)
class OpenImage:
    portal: PortalImage
    signal: Pixels  # see conversion.prepared
    jaws: Jaws
    mu: float

    def in_beam_frame(self, values: np.ndarray) -> Pixels:
        return self.portal.in_beam_frame(self.signal.holding(values), self.portal.collimator_deg)

    def target(self, estimate: Pixels, model: BeamModel, algorithm: str) -> ExpectedImage:
        """The jaws follow the edges in `estimate`, or a jaw that is 1 mm off would be fitted as blur."""
        seen = self.in_beam_frame(estimate.values)
        nominal = Pixels.of(_on_one_map(open_field(self.jaws, self.mu, model, algorithm), seen))
        shifts_cm = np.nan_to_num(self._edges_cm(seen) - self._edges_cm(nominal))
        jaws = Jaws(*np.add(astuple(self.jaws), shifts_cm).tolist())
        x_cm, y_cm = centres_cm = seen.centres_cm()
        computed = Pixels.of(_on_one_map(open_field(jaws, self.mu, model, algorithm), seen))
        fluence = _sample(computed, centres_cm, order=3)

        (x0, y0), (width, height) = jaws.centre_cm, jaws.size_cm
        beyond_cm = np.maximum(np.abs(x_cm - x0) - width / 2, np.abs(y_cm - y0) - height / 2)
        radius_cm = max(min(0.5, min(width, height) / 8), seen.pitch_cm.max())
        zones = {
            "centre": np.hypot(x_cm - x0, y_cm - y0) <= radius_cm,
            "inside": beyond_cm < -_EDGE_CM,
            "edges": np.abs(beyond_cm) <= _EDGE_CM,
            "tails": (beyond_cm > _EDGE_CM) & (beyond_cm < _TAIL_CM),
        }
        return ExpectedImage(jaws, fluence, zones)

    def _edges_cm(self, pixels: Pixels) -> np.ndarray:
        """X1, X2, Y1 and Y2 at half the height just inside; NaN for one that is off the panel."""
        edges_cm = []
        for index, jaw_cm in enumerate(astuple(self.jaws)):
            axis, outwards = index // 2, 1 if index % 2 else -1
            inner_cm = min(_SEARCH_CM, self.jaws.size_cm[axis] / 2)
            across_cm = jaw_cm + outwards * np.arange(-inner_cm, _SEARCH_CM, _STEP_CM)
            half_band_cm = min(1.0, self.jaws.size_cm[1 - axis] / 5)
            along_cm = self.jaws.centre_cm[1 - axis] + half_band_cm * np.linspace(-1, 1, 21)
            points_cm = np.array(np.meshgrid(across_cm, along_cm))[:: -1 if axis else 1]
            profile = _sample(pixels, points_cm, cval=np.nan).mean(axis=0)
            if np.isnan(profile).any():
                edges_cm.append(np.nan)
                continue
            if not (profile[0] > 0 and profile[-1] < profile[0] / 2):
                raise self._no_edge(f"{'XY'[axis]}{index % 2 + 1} = {jaw_cm:g} cm")
            after = int(np.argmax(profile < profile[0] / 2))
            edges_cm.append(
                np.interp(profile[0] / 2, profile[[after, after - 1]], across_cm[[after, after - 1]])
            )
        if np.isnan(edges_cm).all() or np.isnan(
            _sample(pixels, np.c_[list(self.jaws.centre_cm)], cval=np.nan)
        ):
            raise InputError(
                "the field's centre or all its edges are off the panel",
                "Leave this image out.",
                file=self.portal.path,
            )
        return np.array(edges_cm)

    def _no_edge(self, jaw: str) -> InputError:
        return InputError(
            f"the image shows no open field's edge within {_SEARCH_CM:g} cm of the jaw {jaw}",
            "Check that it is an open field, and its size (`fields`), the collimator angle, the panel's "
            "distance and offset. If the signal falls with dose, add `MissingTags.invert`.",
            file=self.portal.path,
        )


def _on_one_map(fluence: Fluence, under: Pixels) -> FluenceMap:
    """On the sharp part's own pixels, over all of `under`."""
    low, high = (extreme(under.corners_cm, axis=0) for extreme in (np.min, np.max))
    pixel_cm = fluence.sharp.plane.pixel_cm[0]
    return fluence.on(Plane.covering(low[0] - 1, high[0] + 1, low[1] - 1, high[1] + 1, pixel_cm))


def _sample(pixels: Pixels, points_cm: np.ndarray, order: int = 1, cval: float = 0.0) -> np.ndarray:
    """At points [x or y, ...]."""
    indices = (points_cm.T - pixels.first_cm) @ np.linalg.inv(pixels.steps_cm)
    return scipy.ndimage.map_coordinates(pixels.values, indices.T, order=order, cval=cval)
