"""What the proton commands share before they start: their examples, options and checks."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import beamdata
from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.files import check_outputs
from tps_cli.formats.tables import parse_number
from tps_cli.proton.bragg import PeakCount
from tps_cli.proton.status import EXPLANATIONS, Status

EXAMPLES = Path(beamdata.__file__).parent / "proton"


def file_or_example(file: Path | None, example: str | None) -> Path:
    """The user's file, or the packaged file named `example`."""
    if file is not None and example is None:
        return file
    if file is not None or example is None:
        raise InputError("there must be one input", "Name a file, or try --example.")
    warn(f"This example was made from the model, not measured: {EXAMPLES / example}")
    return EXAMPLES / example


def parse_peaks(text: str) -> PeakCount:
    if text.strip().lower() == "auto":
        return "auto"
    if not re.fullmatch(r"[0-9]{1,6}", text.strip()):
        raise InputError(f"--peaks is {text!r}", "Give a whole number, or auto.")
    return int(text)


def parse_numbers(
    option: str, text: str | None, form: str, counts: Sequence[int]
) -> tuple[float, ...] | None:
    """The numbers of an option such as `1.5x1.5x2` or `0,0`."""
    if text is None:
        return None
    parts = [parse_number(part) for part in re.split("," if "," in form else "[xX×]", text)]
    if None in parts or ("," in text and "," not in form) or len(parts) not in counts:
        raise InputError(f"{option} is {text!r}", f"Write it as {form}, with decimal points.")
    return tuple(part for part in parts if part is not None)


def check_files(inputs: Sequence[Path | None], outputs: Sequence[Path | None], plot: Path | None) -> None:
    check_outputs([*outputs, plot], inputs)
    if plot is not None:
        from tps_cli.formats.files import check_plot_name

        check_plot_name(plot)


@contextmanager
def about_file(path: Path) -> Iterator[None]:
    """Name the file in an error that a fit raises about its data."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.remedy, file=error.file or path, line=error.line) from None


def title_of(paths: Sequence[Path]) -> str:
    made = " (an example made from the model)" * (paths[0].parent == EXAMPLES)
    return paths[0].name + made + f" and {len(paths) - 1} more" * (len(paths) > 1)


def warn_of_curves(names: Sequence[str], concerned: Sequence[bool] | np.ndarray, message: str) -> None:
    """One warning for all the curves of a batch that it concerns."""
    if found := [names[index] for index in np.flatnonzero(concerned).tolist()]:
        warn(f"{', '.join(found[:3])}{f' and {len(found) - 3} more' * (len(found) > 3)}: {message}.")


def warn_of_statuses(names: Sequence[str], statuses: Sequence[Status] | np.ndarray) -> None:
    for status, explanation in EXPLANATIONS.items():
        warn_of_curves(names, [found == status for found in statuses], explanation)
