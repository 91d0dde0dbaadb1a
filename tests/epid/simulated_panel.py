"""A portal imager that shares no code with tps_cli.epid, and whose blur is no sum of exponentials."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve


@dataclass(frozen=True)
class Panel:
    """Gaussian blurs and a power-law glare, 0.3% of noise in each pixel, and a few hot pixels."""

    pixels: int = 1190
    pixel_cm: float = 0.0336
    sid_cm: float = 100.0
    offset_cm: tuple[float, float] = (0.0, 0.0)
    gain: float = 0.0093
    noise: float = 0.003
    flood: tuple | None = None  # tangents and ratios of the flood field that images are divided by

    def _blurred(self, fluence):
        steps_cm = self.pixel_cm * np.arange(1 - self.pixels, self.pixels, dtype=np.float32)
        r2 = steps_cm**2 + steps_cm[:, None] ** 2
        terms = [(0.80, np.exp(-r2 / (2 * 0.04**2))), (0.06, np.exp(-r2 / (2 * 0.4**2)))]
        terms += [(0.04, np.exp(-r2 / (2 * 2.0**2))), (0.10, (1 + r2 / 3.0**2) ** -2)]
        return fftconvolve(fluence, sum(weight * term / term.sum() for weight, term in terms), "same")

    def record(self, source: Path, out: Path, *, scale=1.0, **tags) -> Path:
        """What the panel sees of a fluence image from generate-field-dose-image. A tag of None is removed."""
        image = pydicom.dcmread(source)
        fluence = image.pixel_array * float(image.RescaleSlope)
        along_cm = self.pixel_cm * (np.arange(self.pixels) - (self.pixels - 1) / 2)
        on_panel = along_cm - 1j * along_cm[:, None]
        to_isocentre = float(image.RadiationMachineSAD) / 10 / self.sid_cm
        turn = np.exp(-1j * np.radians(float(image.BeamLimitingDeviceAngle)))
        at_mm = 10 * (on_panel + complex(*self.offset_cm)) * to_isocentre * turn
        (left_mm, top_mm), pitch_mm = (
            map(float, image.RTImagePosition),
            float(image.ImagePlanePixelSpacing[0]),
        )
        indices = [(top_mm - at_mm.imag) / pitch_mm, (at_mm.real - left_mm) / pitch_mm]
        signal = self._blurred(map_coordinates(fluence, indices, np.float32).clip(0))
        if self.flood:
            signal /= self._blurred(np.interp(np.abs(on_panel) / self.sid_cm, *self.flood))
        random = np.random.default_rng(int(fluence.sum()))
        signal *= scale * self.gain * to_isocentre**2 * random.normal(1, self.noise, signal.shape)
        slope = float(f"{signal.max() / 6000:.6g}")
        stored = np.rint(signal.clip(0) / slope).astype("<u2")
        stored[tuple(random.integers(0, self.pixels, (2, 5)))] = 65535

        corner_mm = round(10 * float(along_cm[-1]), 4)
        own = {
            "SOPInstanceUID": pydicom.uid.generate_uid(),
            "ImageType": ["ORIGINAL", "PRIMARY", "PORTAL"],
            "Rows": self.pixels,
            "Columns": self.pixels,
            "ImagePlanePixelSpacing": [round(10 * self.pixel_cm, 6)] * 2,
            "RTImagePosition": [-corner_mm, corner_mm],
            "RTImageSID": 10 * self.sid_cm,
            "XRayImageReceptorAngle": 0,
            "XRayImageReceptorTranslation": [*(10 * cm for cm in self.offset_cm), 1000 - 10 * self.sid_cm],
            "RescaleSlope": slope,
            "RescaleType": "CU",
            "PixelData": stored.tobytes(),
        }
        for keyword, value in (own | tags).items():
            if value is not None:
                setattr(image, keyword, value)
            elif keyword in image:
                delattr(image, keyword)
        out.parent.mkdir(parents=True, exist_ok=True)
        image.save_as(out)
        return out
