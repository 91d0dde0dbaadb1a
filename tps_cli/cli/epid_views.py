"""What portal images showed, for a script and for a person. It loads Numba: import it inside a command."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rich.text import Text

from tps_cli.cli.comparison_views import gamma_keys
from tps_cli.cli.terminal import OUT_OF_TOLERANCE, Outcome, table
from tps_cli.epid import text
from tps_cli.epid.text import ImagedBeam
from tps_cli.evaluation.gamma_criteria import Grade

_IMAGES_SHOWN = 20


def add_images(outcome: Outcome, beams: Sequence[ImagedBeam], *, judged: bool) -> None:
    """Put them before the dose's views. Where `judged`, a beam that fails overrules the dose's verdict."""
    if not beams:
        return
    keys = {**(outcome.keys or {}), "epid": [_keys(imaged) for imaged in beams]}
    images, fluences = text.image_listing(beams), text.fluence_listing(beams)
    more = f" (the first {_IMAGES_SHOWN}; --json gives all)" * (len(images.rows) > _IMAGES_SHOWN)
    views = [
        table(f"Images{more}", images.headings, images.rows[:_IMAGES_SHOWN]),
        *([table("Measured against planned fluence", *fluences)] if fluences.rows else []),
        *(line for imaged in beams for line in text.fault_lines(imaged)),
        *outcome.views,
    ]
    if judged and (failure := text.failure_line(beams)):
        keys |= {"passed": False, "verdict": Grade.OUT_OF_TOLERANCE} if keys["passed"] else {}
        views.append(Text(f"The check FAILS: {failure}.", style="bold red"))
        outcome.exit_code = OUT_OF_TOLERANCE
    outcome.keys, outcome.views = keys, views


def _keys(imaged: ImagedBeam) -> dict[str, Any]:
    images = [
        {
            "path": image.acquisition.path,
            "matched_by": imaged.matched_by[index] if imaged.matched_by else None,
            "gantry_deg": image.acquisition.gantry_deg,
            "sid_cm": image.sid_cm,
            "rescale_slope": image.rescale[0],
            "rescale_intercept": image.rescale[1],
            "repaired_pixels": image.repaired_pixels,
        }
        for index, image in enumerate(imaged.images)
    ]
    keys: dict[str, Any] = {
        "beam": imaged.beam and imaged.beam.number,
        "kernel": imaged.kernel,
        "images": images,
    }
    if found := imaged.comparison:
        faults = [
            {
                **asdict(f.box_cm),
                "area_cm2": f.area_cm2,
                "percent": f.percent,
                "leaf_pairs": imaged.leaf_pairs(f),
            }
            for f in found.faults
        ]
        keys |= {
            "passed": found.passed,
            "ratio": found.ratio,
            "gamma": gamma_keys(found.gamma),
            "faults": faults,
        }
    return keys
