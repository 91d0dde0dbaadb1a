"""Reading whatever was handed to the import, and finding out which beam it is for."""

import zipfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

from tps_cli.commissioning.importing.factor_sheet import FactorSheet
from tps_cli.commissioning.importing.naming import (
    CALIBRATION_NAME,
    energy_of_file,
    energy_of_sheet,
    folders_of,
    identified,
    machine_of_file,
)
from tps_cli.commissioning.importing.output_factors import read_factor_sheets
from tps_cli.commissioning.importing.screening import with_flattening_seen
from tps_cli.core.energy import MAX_ENERGY_MV, Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import track, warn
from tps_cli.formats.beam_folder import IN_AIR_FILE, BeamFolder, Chooser, list_beams
from tps_cli.formats.files import files_in
from tps_cli.formats.scans import FORMAT_NAMES, Scan, is_scan_file, salvage_scans
from tps_cli.formats.scans.sides import with_sides_checked
from tps_cli.formats.sheets import MAX_FILE_BYTES

T = TypeVar("T")


@dataclass
class Sources:
    scans: list[Scan] = field(default_factory=list)
    sheets: list[FactorSheet] = field(default_factory=list)
    calibration_files: dict[Path, Energy | None] = field(default_factory=dict)
    in_air_files: dict[Path, Energy | None] = field(default_factory=dict)
    unknown_files: list[Path] = field(default_factory=list)

    def other_machines(self, machine: str) -> dict[Path, str]:
        """The files beside the scans that belong to another machine, if any source is of this one.

        They name none themselves, so they go with the scans in their folder, or else with their beam folder.
        """
        of_scans: dict[Path, set[str]] = defaultdict(set)
        for scan in self.scans:
            of_scans[scan.file.resolve().parent] |= {scan.machine} - {""}
        files = [*(sheet.file for sheet in self.sheets), *self.calibration_files, *self.in_air_files]
        owners = {file: of_scans[file.resolve().parent] or {machine_of_file(file)} - {""} for file in files}

        def has_ours(names: set[str]) -> bool:
            return machine.casefold() in map(str.casefold, names)

        if not any(map(has_ours, (*of_scans.values(), *owners.values()))):
            return {}
        return {file: min(names) for file, names in owners.items() if names and not has_ours(names)}


def read_sources(paths: Sequence[Path], beam_data: Path) -> Sources:
    """What is damaged says so, and is refused if it is wanted. A named file of no known kind is refused."""
    sources = Sources()
    root = beam_data.resolve()
    filed = [beam.path for beam in list_beams(root)]
    files = {
        file.resolve(): (file, folders_of(file, path))
        for path in paths
        for file in files_in(path)
        # A folder that holds the beam data, such as the workspace, does not offer those beams as scans.
        if not (root.is_relative_to(path.resolve()) and file.resolve().parent in filed)
    }
    for file, folders in track(list(files.values()), "Reading scans"):
        if _add(sources, file, folders):
            continue
        if file in paths:
            raise InputError(
                "this holds neither scans nor output factors in a known format"
                if file.stat().st_size
                else "the file is empty",
                f"Scans may be {FORMAT_NAMES}. Output factors are a CSV or xlsx list with the columns "
                "field_x_cm,field_y_cm,ssd_cm,depth_cm,factor, or a table with X across and Y down.",
                file=file,
                line=1,
            )
        sources.unknown_files.append(file)
    # A rectangle's depth dose may lie in another file than the profiles that show which side is which.
    for source in (attrgetter("file"), attrgetter("file.parent")):
        sources.scans = with_sides_checked(sources.scans, source)
    sources.scans = with_flattening_seen(sources.scans)
    return sources


def _add(sources: Sources, file: Path, folders: tuple[str, ...]) -> bool:
    """Whether the file is of a known kind. A workbook may hold both scans and factors."""
    if CALIBRATION_NAME.fullmatch(file.name):
        sources.calibration_files[file] = energy_of_file(file, folders)
        return True
    if file.name.casefold() == IN_AIR_FILE:
        sources.in_air_files[file] = energy_of_file(file, folders)
        return True
    try:
        scans = identified(salvage_scans(file), folders) if is_scan_file(file) else []
        may_hold_factors = file.stat().st_size <= MAX_FILE_BYTES and (not scans or zipfile.is_zipfile(file))
        sheets = read_factor_sheets(file) if may_hold_factors else []
    except InputError as error:  # nothing but its names can show that it is not needed
        scans, sheets = [], [FactorSheet(file, damage=error)]
    sources.scans += scans
    sources.sheets += [replace(sheet, folders=folders) for sheet in sheets]
    return bool(scans or sheets)


def choose_destination(
    sources: Sources, beam_data: Path, machine: str | None, energy: Energy | None, chooser: Chooser | None
) -> BeamFolder:
    """Each of machine and energy is the given one, else the only one in the files, else in the beam data."""
    photons = [scan for scan in sources.scans if scan.radiation in (None, "photon")]
    if energy is None:
        stated = {
            Energy(round(scan.energy), bool(scan.fff))
            for scan in photons
            if scan.energy and 1 <= round(scan.energy) <= MAX_ENERGY_MV
        }
        stated = stated or set(filter(None, map(energy_of_sheet, sources.sheets)))
        existing = {beam.energy for beam in list_beams(beam_data, machine)}
        energy = _only("energy", stated or existing, chooser)
        if not stated and (photons or sources.sheets):
            warn(f"The files state no energy, so they are taken as {energy}.")
    ours = [scan for scan in photons if round(scan.energy or energy.mv) == energy.mv]
    names = {scan.machine.casefold(): scan.machine for scan in ours if scan.machine}.values()
    if machine is None:
        machine = _only("machine", names or {beam.machine for beam in list_beams(beam_data)}, chooser)
        if not names and (photons or sources.sheets):
            warn(f"The files name no machine, so they are filed under {machine}.")
    if len(names) > 1 and machine.casefold() not in map(str.casefold, names):
        warn(f"The scans name several machines ({', '.join(sorted(names))}); all go under {machine}.")
    known = list_beams(beam_data, machine)
    return BeamFolder.named(beam_data, known[0].machine if known else machine, energy)


def _only(what: str, candidates: Iterable[T], chooser: Chooser | None) -> T:
    found = sorted(candidates, key=str)
    if len(found) == 1:
        return found[0]
    if found and chooser:
        return found[chooser(f"Which {what}?", [str(candidate) for candidate in found])]
    if found:
        raise InputError(
            f"there is more than one {what}: {', '.join(map(str, found))}", f"Choose with `{what}`."
        )
    raise InputError(f"the files name no {what} of a photon beam", f"Give it with `{what}`.")
