"""The energy and the machine that a source names: in its contents, its own name or its folder's."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tps_cli.commissioning.importing.output_factors import FactorSheet
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.formats.scans import Scan

CALIBRATION_NAME = re.compile(r"calibration(\d\d)", re.IGNORECASE)
_ENERGY_IN_TEXT = re.compile(
    r"(?<![a-z\d.])(?:(?:^x\d\d?|x0\d|\d\d?[ _-]?mv|\d\d?x)(?:[ _-]?fff)?|x?\d\d?[ _-]?fff)(?![a-z\d])",
    re.IGNORECASE,
)

_FFF, _FLATTENED = (
    re.compile(r"(?<![a-z\d])fff(?![a-z\d])"),
    re.compile(r"(?<![a-z])(?:ff|no[nt]?.fff)(?![a-z])"),
)


def energy_named(*texts: str) -> Energy | None:
    """The energy in the first text that names exactly one, as 6 MV, 6X, X06 or 6FFF."""
    for text in texts:
        named = set()
        for word in _ENERGY_IN_TEXT.findall(re.sub(r"\d(?:[xX]| [xX] )\d", "000", text)):  # not a field size
            with suppress(InputError):
                named.add(Energy.parse(word))
        if len(named) == 1:
            energy = named.pop()
            return replace(energy, fff=energy.fff or _says_fff(text))
    return None


def _says_fff(*texts: str) -> bool:
    """Whether FFF stands apart from any energy, as in `6 MV (FFF)` or `FFF profiles`, and not beside FF."""
    rests = (_ENERGY_IN_TEXT.sub(" ", text).casefold() for text in texts)
    return any(_FFF.search(rest) and not _FLATTENED.search(rest) for rest in rests)


def energy_in_cell(text: str) -> Energy | None:
    """Here a bare number is an energy too, and a spreadsheet may have given it decimals."""
    try:
        return Energy.parse(text.replace(",", "."))
    except InputError:
        return energy_named(text)


def energy_of_file(file: Path) -> Energy | None:
    """For a file that states no energy, that in its name or its folder's."""
    folder = energy_named(file.resolve().parent.name)
    if match := CALIBRATION_NAME.fullmatch(file.name):
        return Energy(int(match[1]), bool(folder and folder.fff))
    return energy_named(file.stem) or folder


def energy_of_sheet(sheet: FactorSheet) -> Energy | None:
    return energy_named(sheet.name, sheet.title) or energy_of_file(sheet.file)


def is_unflattened(sheet: FactorSheet) -> bool:
    """Whether all its rows are FFF though none says so. Where some do, the others are flattened."""
    if any("fff" in stated.energy.casefold() for stated in sheet.factors):
        return False
    energy = energy_of_sheet(sheet)
    return bool(energy and energy.fff) or _says_fff(sheet.name or sheet.file.stem, sheet.title)


def energy_of_scan(scan: Scan) -> tuple[float | None, bool | None]:
    """The nominal MV and whether the beam is unflattened, each None where nothing tells."""
    named = energy_of_file(scan.file)
    if scan.fff is None and _says_fff(scan.file.stem, scan.file.resolve().parent.name):
        return scan.energy or (named.mv if named else None), True
    if not scan.energy:
        return named.mv if named else None, scan.fff or (named and named.fff) or None
    if scan.fff is None and named and named.fff and named.mv == round(scan.energy):
        return scan.energy, True
    return scan.energy, scan.fff


def machine_of_scan(scan: Scan) -> str:
    return re.sub(r'[/\\:*?"<>|]', "-", scan.machine or machine_of_file(scan.file)).strip(". ")


def machine_of_file(file: Path) -> str:
    """That of the beam folder which it lies in, if it does."""
    folder = file.resolve().parent
    in_beam_folder = (energy := energy_named(folder.name)) and energy.folder_name == folder.name.upper()
    return folder.parent.name if in_beam_folder else ""
