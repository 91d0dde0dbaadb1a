"""machine.toml: what is true of a machine at every energy."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_text


@dataclass(frozen=True)
class Machine:
    sad_cm: float = 100.0


def read_machine(path: Path) -> Machine:
    """The file's values, with the defaults where it or they are absent."""
    if not path.exists():
        return Machine()
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is no TOML ({error})", "Correct that line.", file=path) from None
    sad_cm = values.get("sad_cm", Machine.sad_cm)
    if not isinstance(sad_cm, int | float) or not 50 <= sad_cm <= 200:
        raise InputError(f"sad_cm is {sad_cm!r}", "Write a number from 50 to 200.", file=path)
    return Machine(float(sad_cm))
