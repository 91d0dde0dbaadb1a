"""One spectrum for the depth doses of all field sizes, fitted beyond the depth of contamination."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from tps_cli.commissioning.curves import REFERENCE_DEPTH_CM, SmoothDepthDose
from tps_cli.commissioning.tank import pencil_responses
from tps_cli.core.energy import Energy
from tps_cli.core.settings import SpectrumForm
from tps_cli.physics.attenuation import TABLE_DEPTHS_CM
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import monoenergetic_pencils
from tps_cli.physics.point_kernels import point_kernels
from tps_cli.physics.spectrum import MAX_ENERGY_MEV, PUBLISHED_SPECTRA, AliRogers, Spectrum, SplitGaussian

_ROWS = slice(5, 401, 5)
FIT_DEPTHS_CM = TABLE_DEPTHS_CM[_ROWS]

_CONTAMINATED_PERCENT = 0.4  # of the maximum: an excess over the photons' dose that counts as contamination
_PRIOR_WEIGHT = 0.04  # one prior spread costs as much as this rms error, in per cent


@dataclass(frozen=True)
class SpectrumFit:
    shape: AliRogers | SplitGaussian
    contamination_depth_cm: float
    rms_percent: float

    def describe(self) -> dict[str, Any]:
        form = SpectrumForm.ALI_ROGERS if isinstance(self.shape, AliRogers) else SpectrumForm.SPLIT_GAUSSIAN
        return {
            "form": str(form),
            "parameters": {name: float(value) for name, value in self.shape._asdict().items()},
            "contamination_depth_cm": self.contamination_depth_cm,
            "rms_percent": self.rms_percent,
        }


def starting_shape(energy: Energy) -> AliRogers:
    """The nearest published spectrum, stretched to this energy. With no flattening filter it is softer."""
    nearest = min(PUBLISHED_SPECTRA, key=lambda mv: abs(np.log(mv / energy.mv)))
    shape = PUBLISHED_SPECTRA[nearest]
    end_mev = min(shape.end_mev * energy.mv / nearest, 0.9 * MAX_ENERGY_MEV)
    return shape._replace(end_mev=end_mev, c2=shape.c2 * (0.6 if energy.fff else 1))


class SpectrumFitter:
    """The dose on the axis is linear in the spectrum, so it is tabulated once per energy, field and depth."""

    def __init__(self, curves: Sequence[SmoothDepthDose], model: BeamModel, form: SpectrumForm) -> None:
        scans, pencils = [curve.scan for curve in curves], monoenergetic_pencils()[..., _ROWS]
        responses = [pencil_responses(model, scan.field, scan.ssd_cm, FIT_DEPTHS_CM) for scan in scans]
        self._per_energy = np.einsum("etd,ftd->efd", pencils, np.array(responses))
        self._measured = np.array([curve(FIT_DEPTHS_CM) for curve in curves])
        self._covered = np.array([curve.covers(FIT_DEPTHS_CM) for curve in curves])
        self._shallowest_cm = 1.3 * max(curve.dmax_cm for curve in curves)
        self._deepest_start_cm = min(REFERENCE_DEPTH_CM - 0.5, min(curve.span_cm[1] for curve in curves) / 2)
        self._energy, self._form = model.energy, form

    def adopt(self, spectrum: Spectrum, engine_gy: np.ndarray) -> None:
        """Scale the table to give the real engine's doses [field, FIT_DEPTHS_CM] for this spectrum."""
        self._per_energy = self._per_energy * (engine_gy / self._doses(spectrum))

    def fit(self) -> SpectrumFit:
        """Fit, find how deep an excess over the fit reaches, and fit again from there until that settles."""
        depth_cm, tried = self._deepest_start_cm, set()
        while True:
            tried.add(depth_cm)
            shape, errors = self._fit_beyond(depth_cm)
            excess = (errors < -_CONTAMINATED_PERCENT) & self._covered
            shallow = excess.any(axis=0) & (self._deepest_start_cm > FIT_DEPTHS_CM)
            reach_cm = max(self._shallowest_cm, FIT_DEPTHS_CM[shallow].max(initial=0) + 0.5)
            next_cm = min(float(np.ceil(2 * reach_cm) / 2), self._deepest_start_cm)
            if next_cm in tried:
                fitted = errors[self._covered & (depth_cm <= FIT_DEPTHS_CM)]
                return SpectrumFit(shape, depth_cm, float(np.sqrt(np.mean(fitted**2))))
            depth_cm = next_cm

    def _doses(self, spectrum: Spectrum) -> np.ndarray:
        weights = point_kernels().share_out(spectrum.energy_mev, spectrum.energy_fluence)
        return np.tensordot(weights, self._per_energy, 1)

    def _fit_beyond(self, depth_cm: float) -> tuple[AliRogers | SplitGaussian, np.ndarray]:
        """The best shape, and computed minus measured everywhere. Each curve has its own scale."""
        used = self._covered & (depth_cm <= FIT_DEPTHS_CM)
        kind, start, spread, bounds = self._prior()

        def errors(parameters: np.ndarray) -> np.ndarray:
            doses = self._doses(kind(*parameters).spectrum())
            scale = (used * doses * self._measured).sum(axis=1) / (used * doses**2).sum(axis=1)
            return scale[:, None] * doses - self._measured

        def residuals(parameters: np.ndarray) -> np.ndarray:
            # Depth doses alone leave the parameters degenerate; a weak prior settles them.
            prior = _PRIOR_WEIGHT * (parameters - start) / spread
            return np.append(errors(parameters)[used] / np.sqrt(used.sum()), prior)

        best = least_squares(residuals, start, bounds=bounds, x_scale=spread, ftol=1e-6).x
        return kind(*best), errors(best)

    def _prior(self) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
        """The form, and its parameters' start, spread and [low, high] bounds."""
        start = starting_shape(self._energy)
        end = start.end_mev
        ends = (0.6 * end, min(1.5 * end, MAX_ENERGY_MEV))
        if self._form == SpectrumForm.ALI_ROGERS:
            limits = [ends, (0, 10), (0.5, 10), (-1.95, 1), (0, 3)]
            return (
                AliRogers,
                np.array(start),
                np.array([0.06 * end, 2, 2, 0.4, 0.02 + start.c4]),
                np.array(limits).T,
            )
        limits = [ends, (0.1, 0.6 * end), (0.03, end), (0.1, 2 * end)]
        return (
            SplitGaussian,
            end * np.array([1, 0.2, 0.1, 0.5]),
            end * np.array([0.06, 0.2, 0.2, 0.3]),
            np.array(limits).T,
        )
