"""From a portal image to the fluence that made it. That holds Sc, the horns and the source's blur already."""

from dataclasses import dataclass

import numpy as np
import scipy

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.plane import FluenceMap
from tps_cli.epid.defects import repaired
from tps_cli.epid.image import Acquisition, Pixels, PortalImage
from tps_cli.epid.kernel import PanelKernel
from tps_cli.physics.model import BeamModel

_CUT_OFF_SHARE = 0.25  # of the field's height, along the panel's rim
_RIM_CM = 0.5
_SC_DRIFT = 0.005


@dataclass(frozen=True, eq=False)
class Converted:
    """A fluence, and a record of how its image was read."""

    acquisition: Acquisition
    fluence: FluenceMap
    collimator_deg: float  # in whose frame it lies
    sid_cm: float
    rescale: tuple[float, float]  # the slope and intercept that were applied
    repaired_pixels: int


def to_fluence(image: PortalImage, kernel: PanelKernel, collimator_deg: float | None = None) -> Converted:
    """The fluence at the isocentre plane, in the frame of a collimator at this angle or else the image's."""
    collimator_deg = image.collimator_deg if collimator_deg is None else collimator_deg
    _warn_of_another_panel(image, kernel)
    signal, defects = prepared(image)
    on_panel = deconvolved(signal, kernel)
    _warn_if_cut_off(image, on_panel)
    fluence = without_negatives(image.in_beam_frame(on_panel, collimator_deg).upright())
    return Converted(image.acquisition, fluence, collimator_deg, image.sid_cm, image.rescale, defects)


def prepared(image: PortalImage) -> tuple[Pixels, int]:
    """The signal, repaired, binned and brought to the isocentre's distance; and the number of defects."""
    values, defects = repaired(image.pixels.values, image.pixel_at_isocentre_cm)
    signal = image.binned(values)
    if not signal.values.max() > max(signal.values.min(), -signal.values.min()):
        raise InputError(
            "the image is blank, or its signal is negative",
            "Check that the beam was on. If the signal falls with dose, add `MissingTags.invert`.",
            file=image.path,
        )
    return signal.holding(signal.values * np.float32((image.sid_cm / image.sad_cm) ** 2)), defects


def deconvolved(signal: Pixels, kernel: PanelKernel) -> Pixels:
    if kernel.flood:
        signal = signal.holding(signal.values * kernel.flood.signal(signal, kernel.spread))
    return signal.holding(kernel.spread.remove(signal) / np.float32(kernel.gain))


def without_negatives(fluence: FluenceMap) -> FluenceMap:
    """Clipping alone would turn noise into fluence, so the neighbours within 1 cm give up what it adds."""
    clipped, size = np.maximum(fluence.values, 0), int(0.5 / fluence.plane.pixel_cm[0]) * 2 + 1
    wanted, found = (scipy.ndimage.uniform_filter(values, size) for values in (fluence.values, clipped))
    return FluenceMap(fluence.plane, clipped * np.clip(wanted / np.maximum(found, 1e-20), 0, 1))


def check_kernel(kernel: PanelKernel, machine: str, model: BeamModel, algorithm: str) -> None:
    """Warn of whatever makes the kernel's Sc another than that of this calculation."""
    for caveat in kernel.caveats:
        warn(f"EPID kernel: {caveat}")
    if algorithm != kernel.algorithm:
        warn(
            f"The EPID kernel was fitted for the algorithm {kernel.algorithm}, but {algorithm} is used. "
            "Their Sc differ, so small and large fields may be off by 1 to 2%. Fit a kernel for each."
        )
    if machine != kernel.machine:
        warn(f"The EPID kernel was fitted for the machine {kernel.machine!r}, and is used for {machine!r}.")
    sc = model.corrections(kernel.algorithm).collimator_scatter
    drift = max((abs(sc((f.field_x_cm, f.field_y_cm)) / f.sc - 1) for f in kernel.fields), default=0)
    if drift > _SC_DRIFT:
        warn(f"The beam's Sc is up to {drift:.1%} from what the EPID kernel was fitted to. Fit it again.")


def check_beam(image: PortalImage, model: BeamModel) -> None:
    if abs(image.sad_cm - model.sad_cm) > 0.1:
        raise InputError(
            f"the image has an SAD of {image.sad_cm:g} cm, but the machine has {model.sad_cm:g} cm",
            "Choose the right machine, or correct sad_cm in its machine.toml.",
            file=image.path,
        )
    if (stated_mv := image.acquisition.energy_mv) and abs(stated_mv - model.energy.mv) > 0.6:
        warn(f"{image.path.name} says that it was taken at {stated_mv:g} MV, but the beam is {model.energy}.")


def _warn_of_another_panel(image: PortalImage, kernel: PanelKernel) -> None:
    pixel_cm = float(image.pixels.pitch_cm.max())
    if kernel.pixel_cm and abs(pixel_cm / kernel.pixel_cm - 1) > 0.01:
        warn(
            f"The EPID kernel is of a panel with {10 * kernel.pixel_cm:.3g} mm pixels, and is used on images "
            f"with {10 * pixel_cm:.3g} mm. Another panel has another gain."
        )
    if image.unit != kernel.unit:
        fitted, found = (repr(unit) if unit else "no unit" for unit in (kernel.unit, image.unit))
        warn(f"The EPID kernel was fitted to images in {fitted}, and is used on images in {found}.")
    if kernel.fields and min(abs(image.sid_cm - field.sid_cm) for field in kernel.fields) > 2:
        warn(
            f"The EPID kernel was fitted to no image at an SID of {image.sid_cm:.0f} cm. "
            "Its gain is carried there by the inverse square."
        )


def _warn_if_cut_off(image: PortalImage, fluence: Pixels) -> None:
    coarse = fluence.binned(_RIM_CM).values
    rim = max(edge.max() for edge in (coarse[0], coarse[-1], coarse[:, 0], coarse[:, -1]))
    if rim > _CUT_OFF_SHARE * coarse.max():
        warn(
            f"{image.path.name}: the field reaches the panel's edge, and what missed the panel is missing "
            "from the dose. Move the panel closer; or, if the signal falls with dose, "
            "set `MissingTags.invert`."
        )
