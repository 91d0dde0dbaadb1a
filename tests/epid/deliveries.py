"""A modulated beam, and a simulated panel's images of fields and plans."""

from pathlib import Path

import numpy as np

from tests.dicom import makers
from tests.epid.simulated_panel import Panel
from tps_cli.core.plane import Jaws
from tps_cli.dose.fields import Field
from tps_cli.epid.field_image import generate_field_dose_image

PANEL = Panel(pixels=270, pixel_cm=0.12, sid_cm=120, offset_cm=(1.0, -0.5))
STUCK_PAIR, STUCK_Y_CM = 34, (1.5, 2.0)


def sliding_window(number=1, *, gantry=20, collimator=30, stuck=False):
    """Leaves sweep a 10x10 field, casting hills and valleys. A stuck one stops half way."""
    y_mm = np.convolve(makers.MILLENNIUM["MLCX"], [0.5, 0.5], "valid")
    points = []
    for share in np.linspace(0, 1, 21):
        middle_mm = -60 + 120 * share
        half_gap_mm = 13 + 8 * np.sin(y_mm / 13 + 1) * np.cos(7 * share) + y_mm.clip(-50, 50) / 15
        tips_mm = np.array([middle_mm - half_gap_mm, middle_mm + half_gap_mm])
        if stuck:
            tips_mm[:, STUCK_PAIR - 1] = tips_mm[:, STUCK_PAIR - 1].clip(max=[4, 5])
        start = {"gantry": gantry, "collimator": collimator, "ASYMX": (-50, 50), "ASYMY": (-50, 50)}
        points.append(makers.point(round(share, 4), MLCX=tips_mm, **({} if points else start)))
    return makers.beam(number, points, leaves=makers.MILLENNIUM)


def image_of(source, panel, choice, out: Path, *, number=None, **recording) -> Path:
    """`source` is a field, a square's side in cm, or a plan file."""
    if isinstance(source, int | float):
        source = Field(Jaws.centred(source, source))
    generate_field_dose_image(source, beam_number=number, beam=choice, out=out)
    return panel.record(out, out, **recording)
