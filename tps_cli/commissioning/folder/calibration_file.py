"""CalibrationNN: the dose per monitor unit under one condition."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.preference_text import read_tokens, read_versioned_tokens
from tps_cli.formats.tables import parse_number
from tps_cli.physics.measurements import LIMITS, Calibration, Limit

VERSION = 1
_VALUES = {
    "the field side": Limit(1, 60),
    "the SSD": LIMITS["ssd_cm"],
    "the depth": Limit(0.3, 35),
    "the dose per MU": Limit(0.1, 5, "in cGy/MU, neither Gy/MU nor per cent"),
}
_USUAL_CGY_PER_MU = (0.4, 1.6)
HOW_TO_WRITE = (
    f"Write five values into it: {VERSION} (the format's version), the field side in cm, the SSD in cm, the "
    "depth in cm and the cGy/MU measured there, as in `1 10 100 10 0.667`. Or run "
    "`tps import-beam-data --calibration 10:100:10:0.667` with your own values."
)


def read_calibration(path: Path) -> Calibration:
    if not path.exists():
        raise InputError("the beam has no calibration file", HOW_TO_WRITE, file=path)
    every = read_tokens(path)
    if len(every) != 1 + len(_VALUES) and not (every and every[0].text in map(str, range(VERSION + 1, 10))):
        line = every[: len(_VALUES) + 2][-1].line if every else 1
        raise InputError(f"the file holds {len(every)} values", HOW_TO_WRITE, file=path, line=line)
    tokens = read_versioned_tokens(path, VERSION)
    return _calibration([token.text for token in tokens], lambda index, *why: tokens[index].error(*why))


def parse_calibration(text: str) -> Calibration:
    """Read FIELD:SSD:DEPTH:CGY_PER_MU."""
    words = text.split(":") if ":" in text else text.split(",") if text.count(",") == 3 else text.split()
    if len(words) != len(_VALUES):
        raise InputError(
            f"`calibration` is {text[:60]!r}",
            "Write the field side, SSD and depth in cm and the cGy/MU there, as in 10:100:10:0.667.",
        )
    if len(sides := set(words[0].lower().split("x"))) == 1:
        words[0] = sides.pop()
    return _calibration(words, lambda _, cause, remedy: InputError(f"in `calibration`, {cause}", remedy))


def _calibration(words: Sequence[str], error: Callable[[int, str, str], InputError]) -> Calibration:
    values = []
    for index, (word, (name, limit)) in enumerate(zip(words, _VALUES.items(), strict=True)):
        value = parse_number(word)
        if value is None or not limit.holds(value):
            raise error(index, f"{name} is {word[:40]!r}", limit.remedy)
        values.append(value)
    if not _USUAL_CGY_PER_MU[0] <= values[-1] <= _USUAL_CGY_PER_MU[1]:
        warn(f"The calibration of {values[-1]:g} cGy/MU is unusual, and every dose scales with it.")
    return Calibration(*values)


def format_calibration(calibration: Calibration) -> str:
    names = ("field side, cm", "SSD, cm", "depth, cm", "cGy/MU")
    lines = (f"{value:.10g} /* {name} */\n" for value, name in zip(astuple(calibration), names, strict=True))
    return f"/* file format version */ {VERSION}\n{''.join(lines)}"
