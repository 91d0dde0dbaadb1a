"""The resources folder: preference files, and the way from there to the beam data."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.settings import LIMITS, Algorithm, Settings
from tps_cli.formats.files import ALGORITHM_FILE, BEAM_DATA_POINTER, RESOURCES_POINTER, SPACING_FILE
from tps_cli.formats.preference_text import Token, read_tokens, read_versioned_tokens, stray_tokens


class _Value(NamedTuple):
    setting: str
    name: str
    limits: tuple[float, float] | None = None
    whole: bool = False


_ALGORITHMS: dict[object, Algorithm] = {0: Algorithm.PB, 1: Algorithm.CC, 2: Algorithm.MC}
_FILES = {
    (ALGORITHM_FILE, 3): (
        _Value(
            "algorithm", "the algorithm (0 pencil beam, 1 collapsed cone, 2 Monte Carlo)", (0, 2), whole=True
        ),
        _Value("azimuth_angles", "the number of azimuth angles", whole=True),
        _Value("first_step_cm", "the first radial step in cm"),
        _Value("last_step_cm", "the radial step at 60 cm in cm"),
    ),
    (SPACING_FILE, 1): (
        _Value("spacing_across_cm", "the spacing across the beam in cm"),
        _Value("spacing_along_cm", "the spacing along the rays in cm", (0.2, 2.0)),
        _Value("rotation_increment_deg", "the rotation increment in degrees", whole=True),
    ),
}


def find_resources(chosen: Path | None = None) -> Path | None:
    """The chosen folder, else the one that the current or the home directory points to, else None."""
    if chosen is not None:
        if not chosen.is_dir():
            raise InputError("there is no such resources folder", "Check `resources`.", file=chosen)
        return chosen
    pointers = [Path(RESOURCES_POINTER)]
    with suppress(RuntimeError, PermissionError):  # a service's account may have no home that it can enter
        if (at_home := Path.home() / RESOURCES_POINTER).exists():
            pointers.append(at_home)
    return next((_follow(pointer) for pointer in pointers if pointer.exists()), None)


def find_beam_data(chosen: Path | None = None, resources: Path | None = None) -> Path:
    """The chosen beam data folder, which need not exist yet, else the one that the resources name."""
    if chosen is not None:
        return chosen
    resources = find_resources(resources)
    if resources is None or not (resources / BEAM_DATA_POINTER).exists():
        pointer = RESOURCES_POINTER if resources is None else resources / BEAM_DATA_POINTER
        raise InputError(
            f"there is no {pointer} to lead to the beam data",
            "Name the folder with `beam_data`, or make a workspace with `tps init`.",
        )
    return _follow(resources / BEAM_DATA_POINTER)


def read_preferences(resources: Path | None = None) -> Settings:
    """The built-in defaults, overridden by whichever preference files exist."""
    settings, folder = Settings(), find_resources(resources)
    for (file_name, version), layout in _FILES.items():
        if folder is None or not (path := folder / file_name).exists():
            continue
        values = _values(_with_strays(read_versioned_tokens(path, version), path, layout), layout)
        if missing := [value.name for value in layout[len(values) :]]:
            warn(f"{path} stops early, so defaults hold for {'; '.join(missing)}.")
        if "algorithm" in values:
            values["algorithm"] = _ALGORITHMS[values["algorithm"]]
        settings = settings.overridden(str(path), **values)
    return settings


def _values(tokens: Sequence[Token], layout: Sequence[_Value]) -> dict[str, object]:
    if len(tokens) > len(layout):
        raise tokens[len(layout)].error(
            f"{tokens[len(layout)].text[:40]!r} follows the last value", "Remove it, or make it a // comment."
        )
    values: dict[str, object] = {}
    for token, value in zip(tokens, layout, strict=False):
        number = token.number(value.name, *(value.limits or LIMITS[value.setting]), whole=value.whole)
        values[value.setting] = int(number) if value.whole else number
    return values


def _with_strays(tokens: list[Token], path: Path, layout: Sequence[_Value]) -> list[Token]:
    """Add as many of the values that stand at the ends of comments as the file has room and need for."""
    strays = stray_tokens(path)[: len(layout)]
    for count in range(len(strays), 0, -1):
        for chosen in combinations(strays, count):
            merged = sorted([*tokens, *chosen], key=lambda token: token.line)
            with suppress(InputError):
                _values(merged, layout)
                for token in chosen:
                    warn(
                        f"{path}, line {token.line}: the {token.text} at the end of the comment is read as "
                        f"{layout[merged.index(token)].name}. Put it on a line of its own."
                    )
                return merged
    return tokens


def _follow(pointer: Path) -> Path:
    tokens = read_tokens(pointer)
    if len(tokens) != 1:
        raise InputError(
            f"it holds {len(tokens)} values and must name one folder",
            "Write a path that has spaces between <* and *>.",
            file=pointer,
            line=tokens[1].line if tokens else 1,
        )
    written = tokens[0].text.replace("\\", "/")
    folder = pointer.parent / (Path.home() / written[2:] if written.startswith("~/") else written)
    if not folder.is_dir():
        raise tokens[0].error(
            f"there is no folder {folder}", "Correct the path; a relative one counts from this file."
        )
    return folder
