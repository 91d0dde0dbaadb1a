"""The files of a proton fit: the examples, checks before it starts, and their names in what it says."""

from collections.abc import Sequence
from pathlib import Path

import beamdata
from tps_cli.formats.files import check_outputs, check_plot_name

EXAMPLES = Path(beamdata.__file__).parent / "proton"


def check_files(inputs: Sequence[Path | None], outputs: Sequence[Path | None], plot: Path | None) -> None:
    check_outputs([*outputs, plot], inputs)
    check_plot_name(plot)


def title_of(paths: Sequence[Path]) -> str:
    made = " (an example made from the model)" * (paths[0].parent == EXAMPLES)
    return paths[0].name + made + f" and {len(paths) - 1} more" * (len(paths) > 1)
