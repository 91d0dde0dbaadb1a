"""The beam that a source names: in its contents, its own name or its folders'."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tps_cli.commissioning.importing.factor_sheet import FactorSheet
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.formats.scans import Scan
from tps_cli.formats.scans.words import names_fff, wedge_in_name

BY_NAME = "by the file's or folder's name"
CALIBRATION_NAME = re.compile(r"calibration(\d\d)", re.IGNORECASE)

# MV and FFF may run into their neighbours, as in `6X FFFOpen`; a bare X may not.
_ENERGY_IN_TEXT = re.compile(
    r"(?<![\d.])\d\d?(?:[.,]0+)?[ _-]?mv(?:[ _-]?fff)?"
    r"|(?<![a-z\d.])(?:(?:^x\d\d?|x0\d|x[12]\d(?!\W*cm)|\d\d?x)(?:[ _-]?fff|(?![a-z\d]))"
    r"|x?(?!0\d\W)\d\d?[ _-]?fff)",
    re.IGNORECASE,
)
_WORD_ENDS = re.compile(r"(?<=[a-z]{2})(?=[A-Z\d])|(?<=\dX)(?=[A-Z][a-z])")
_ELECTRONS = re.compile(r"\d ?mev|electron|(?<![a-z\d])(?:\d\d?e|e\d\d?)(?![a-z\d])", re.IGNORECASE)
_ONLY_FFF = re.compile(r"(?:fff|unflattened)\W*(?:beams?|data|scans)?", re.IGNORECASE)
_ONLY_A_WEDGE = re.compile(
    r"(?:\d\d?\w{1,5}\W?)?[\W_]*(?:[hmv]?w|(?:[a-z]+[\W_])?wedge)[\W_]*\d\d\w?", re.IGNORECASE
)


def folders_of(file: Path, root: Path) -> tuple[str, ...]:
    """The names of its own folder and of those above, up to the `root` that it was found in."""
    first, *above = file.resolve().parents
    return first.name, *(folder.name for folder in above if folder.is_relative_to(root.resolve()))


def _energies(text: str) -> tuple[set[Energy], str]:
    """Those that the text names, as 6 MV, 6X, X06 or 6FFF, and the rest of it."""
    text = re.sub(r"\d(?:[xX]| [xX] )\d", "000", _WORD_ENDS.sub(" ", text))  # a field size is no energy
    text = re.sub(r"(?i)(?<![a-z\d])fff[ _-]?(\d\d?)x?(?![\d.]|\W*[cm]m)", r"\1FFF ", text)
    named = set()
    for word in _ENERGY_IN_TEXT.findall(text):
        with suppress(InputError):
            named.add(Energy.parse(word.replace(",", ".")))
    return named, _ENERGY_IN_TEXT.sub(" ", text)


def energy_named(*texts: str) -> Energy | None:
    """The energy in the first text that names exactly one."""
    for named, rest in map(_energies, texts):
        if len(named) == 1:
            energy = named.pop()
            return replace(energy, fff=energy.fff or bool(names_fff(rest)))
    return None


def _fff_in(own: Sequence[str], folders: Sequence[str], mv: float | None) -> bool | None:
    """What the nearest name says. A far one counts only if it is about nothing else."""
    for index, text in enumerate((*own, *folders)):
        named, rest = _energies(text)
        ours = {energy.fff for energy in named if mv in (None, energy.mv)}
        if ours == {True}:
            return True
        is_near = index <= len(own) or ours or _ONLY_FFF.fullmatch(text)
        if is_near and len(ours) < 2 and (said := names_fff(rest)) is not None:
            return said
    return None


def names_electrons(*texts: str) -> bool:
    """Whether the first text that names any beam names electrons alone."""
    for text in texts:
        is_photon = _energies(text)[0] or "photon" in text.casefold()
        if is_photon or _ELECTRONS.search(text):
            return not is_photon
    return False


def identified(scans: Sequence[Scan], folders: Sequence[str]) -> list[Scan]:
    """One file's scans, with what its names add to what it says itself."""
    file = scans[0].file
    wedge = None if any(scan.wedged for scan in scans) else _wedge_of_file(file, folders)
    return [_identified(scan, folders, wedge) for scan in scans]


def _wedge_of_file(file: Path, folders: Sequence[str]) -> str | None:
    """A tank knows of a wedge only if it is told, so a name may be all that marks one."""
    names = (file.stem, *filter(_ONLY_A_WEDGE.fullmatch, folders))
    wedges = [wedge for wedge in map(wedge_in_name, names) if wedge is not None]
    return max(wedges, key=bool) if wedges and "open" not in file.stem.casefold() else None


def _identified(scan: Scan, folders: Sequence[str], wedge: str | None) -> Scan:
    names = (scan.title, scan.file.stem, *folders)
    named = energy_named(*names)
    mv = scan.energy or (named.mv if named else None)
    fff = _fff_in(names[:2], folders, mv and round(mv)) if scan.fff is None else scan.fff
    by_name = (not scan.energy and not energy_named(scan.title)) or fff != scan.fff
    return replace(
        scan,
        radiation=scan.radiation or ("electron" if names_electrons(*names) else None),
        energy=mv,
        fff=fff,
        beam_told=BY_NAME if by_name else "",
        wedge=wedge if scan.wedge is None else scan.wedge or _wedge_of_file(scan.file, folders) or "",
        machine=re.sub(r'[/\\:*?"<>|]', "-", scan.machine or machine_of_file(scan.file)).strip(". "),
    )


def energy_in_cell(text: str) -> Energy | None:
    """Here a bare number is an energy too, and a spreadsheet may have given it decimals."""
    try:
        return Energy.parse(text.replace(",", "."))
    except InputError:
        return energy_named(text)


def energy_of_file(file: Path, folders: Sequence[str]) -> Energy | None:
    """For a file that states no energy, that in its name or its folders'."""
    match = CALIBRATION_NAME.fullmatch(file.name)
    named = Energy(int(match[1])) if match else energy_named(file.stem, *folders)
    return named and Energy(named.mv, named.fff or bool(_fff_in([file.stem], folders, named.mv)))


def energy_of_sheet(sheet: FactorSheet) -> Energy | None:
    named = energy_named(sheet.name, sheet.title, sheet.file.stem, *sheet.folders)
    return named and replace(named, fff=is_unflattened(sheet, named.mv))


def is_unflattened(sheet: FactorSheet, mv: int) -> bool:
    """Whether all its rows are FFF though none says so. Where some do, the others are flattened."""
    if any("fff" in stated.energy.casefold() for stated in sheet.factors):
        return False
    # Where a sheet names its energy, the workbook's name may be about all its beams.
    own = [sheet.name, sheet.title]
    if not energy_named(sheet.name) or energy_named(sheet.file.stem):
        own.append(sheet.file.stem)
    return bool(_fff_in(own, sheet.folders, mv))


def machine_of_file(file: Path) -> str:
    """That of the beam folder which it lies in, if it does."""
    folder = file.resolve().parent
    in_beam_folder = (energy := energy_named(folder.name)) and energy.folder_name == folder.name.upper()
    return folder.parent.name if in_beam_folder else ""
