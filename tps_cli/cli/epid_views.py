"""What portal images showed, for a script and for a person. It loads Numba: import it inside a command."""

from collections.abc import Sequence

from tps_cli.cli.details import Detail, View
from tps_cli.cli.terminal import Outcome, table
from tps_cli.epid import text
from tps_cli.epid.text import ImagedBeam


def add_images(outcome: Outcome, beams: Sequence[ImagedBeam]) -> None:
    """Put them before the dose's views."""
    if not beams:
        return
    keys = {**(outcome.keys or {}), "epid": [imaged.to_dict() for imaged in beams]}
    images, fluences = text.image_listing(beams), text.fluence_listing(beams)
    views: list[View] = [
        Detail("the images", table("Images", *images)),
        *([table("Measured against planned fluence", *fluences)] if fluences.rows else []),
        *(line for imaged in beams for line in text.fault_lines(imaged)),
        *outcome.views,
    ]
    outcome.keys, outcome.views = keys, views
