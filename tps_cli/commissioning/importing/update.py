"""What an import changes in a beam folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from tps_cli.commissioning.folder.calibration_file import format_calibration, read_calibration
from tps_cli.commissioning.folder.reading import read_in_air
from tps_cli.commissioning.folder.update import extended_table
from tps_cli.commissioning.importing.curves import ImportItem, ImportStatus, sort_scans, table_rows
from tps_cli.commissioning.importing.factor_sheet import FactorSheet
from tps_cli.commissioning.importing.factors import SortedFactors
from tps_cli.commissioning.importing.naming import (
    energy_in_cell,
    energy_of_sheet,
    is_unflattened,
    names_electrons,
)
from tps_cli.commissioning.importing.wedged import with_wedges_named
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.formats.beam_folder import (
    IN_AIR_FILE,
    PDD_FILE,
    PROFILES_FILE,
    WEDGE_FACTORS_FILE,
    WEDGE_PDD_FILE,
    WEDGE_PROFILES_FILE,
    BeamFolder,
    list_beams,
)
from tps_cli.formats.beam_tables import COLUMNS, read_curves
from tps_cli.formats.files import read_text
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.scans import Scan
from tps_cli.physics.measurements import Calibration, Profile

# By whether their curves are wedged, and whether they are profiles.
_CURVE_FILES = {
    (False, False): PDD_FILE,
    (False, True): PROFILES_FILE,
    (True, False): WEDGE_PDD_FILE,
    (True, True): WEDGE_PROFILES_FILE,
}


@dataclass
class FolderUpdate:
    """The folder's new contents, gathered in full before any is written."""

    folder: BeamFolder
    replacing: bool
    other_machines: Mapping[Path, str]  # of the files that are another's
    items: list[ImportItem] = field(default_factory=list)
    texts: dict[Path, str] = field(default_factory=dict)
    overwritten: list[Path] = field(default_factory=list)

    def is_for_this_beam(self, file: Path, what: str, energy: Energy | None) -> bool:
        if reason := self._other_beam(file, energy):
            self.items.append(ImportItem(file, None, what, ImportStatus.LEFT_OUT, reason))
        return not reason

    def _other_beam(self, file: Path, energy: Energy | None) -> str | None:
        if file in self.other_machines:
            return f"other machine ({self.other_machines[file]})"
        return None if energy in (None, self.folder.energy) else f"other energy ({energy})"

    def add_scans(self, scans: Sequence[Scan], wedge: str | None) -> None:
        """`wedge` names that of wedged scans which name none."""
        existing = {
            name: read_curves(path, profiles=are_profiles)
            if (path := self.folder.file(name)).exists()
            else []
            for (_, are_profiles), name in _CURVE_FILES.items()
        }
        sad_cm = self._sad_cm(scans)
        scans = with_wedges_named(scans, wedge, self.folder.energy, sad_cm)
        filed = [rows for curves in existing.values() for rows in curves]
        result = sort_scans(scans, filed, self.folder, sad_cm, replacing=self.replacing)
        self.items += result.items
        for kind, name in _CURVE_FILES.items():
            taken = [
                (c, stated)
                for c, stated in result.taken
                if (bool(stated.wedge), isinstance(c, Profile)) == kind
            ]
            old = {line for rows in existing[name] if rows in result.replaced for line in rows.lines.tolist()}
            self._extend(name, [row for pair in taken for row in table_rows(*pair)], old)

    def _sad_cm(self, scans: Sequence[Scan]) -> float:
        """The machine's. A new machine gets the one on which its scans agree."""
        path, stated = self.folder.machine_file, {round(scan.sad_cm, 1) for scan in scans if scan.sad_cm}
        sad_cm = read_machine(path).sad_cm
        is_new = not path.exists() and not list_beams(path.parent.parent, self.folder.machine)
        if is_new and len(stated) == 1 and abs(min(stated) - sad_cm) > 0.5 and 50 <= min(stated) <= 200:
            sad_cm = stated.pop()
            self.texts[path] = f"sad_cm = {sad_cm}\n"
            warn(f"The scans state an SAD of {sad_cm:g} cm, which is written to {path}.")
        return sad_cm

    def add_factors(
        self, sheets: Sequence[FactorSheet], ssd_cm: float | None, depth_cm: float | None, wedge: str | None
    ) -> None:
        result = SortedFactors(self.folder, self.replacing)
        for sheet in sheets:
            result.add(sheet, partial(self._unwanted, sheet), (ssd_cm, depth_cm), wedge)
        self.items += result.items
        for name, file in result.files.items():
            if name != WEDGE_FACTORS_FILE:
                file.check()
            rows = [
                dict(zip(COLUMNS[name][-5:], (*row.field_cm, *row[1:4]), strict=True))
                | row.conditions.cells()
                for row in file.added.values()
            ]
            self._extend(name, rows, file.dropped_lines)

    def _unwanted(self, sheet: FactorSheet, energy_cell: str) -> str | None:
        """Why the sheet's rows of this energy are not for this beam."""
        names = (sheet.name, sheet.title, sheet.file.stem, *sheet.folders)
        if (
            not sheet.is_total_scatter
            or "mev" in energy_cell.casefold()
            or (not energy_cell and names_electrons(*names))
        ):
            return "not total scatter factors of photon fields"
        energy = energy_in_cell(energy_cell) if energy_cell else energy_of_sheet(sheet) or self.folder.energy
        if energy is None:
            return f"other energy ({energy_cell[:40]})"
        return self._other_beam(
            sheet.file, replace(energy, fff=energy.fff or is_unflattened(sheet, energy.mv))
        )

    def add_calibration(self, calibration: Calibration, file: Path | None) -> None:
        """One that was typed in takes the place of the folder's; one from a file does so only if asked."""
        path, text = self.folder.calibration_file, format_calibration(calibration)
        try:
            with collect_warnings(isolated=True):
                same = (
                    self.texts[path] == text if path in self.texts else read_calibration(path) == calibration
                )
        except InputError:
            same = False
        what = f"calibration of {calibration.cgy_per_mu:g} cGy/MU"
        self._add_file(
            path, text, ImportItem(file, None, what, ImportStatus.TAKEN), same, self.replacing or file is None
        )

    def add_in_air(self, file: Path) -> None:
        read_in_air(file)
        path, text = self.folder.file(IN_AIR_FILE), read_text(file)
        same = text == self.texts.get(path, path.exists() and read_text(path))
        self._add_file(
            path, text, ImportItem(file, None, "in-air scan", ImportStatus.TAKEN), same, self.replacing
        )

    def _add_file(self, path: Path, text: str, item: ImportItem, same: bool, replacing: bool) -> None:
        if same:
            item = replace(item, status=ImportStatus.PRESENT)
        elif path in self.texts or (path.exists() and not replacing):
            reason = f"a repeat that disagrees with the {path.name} that is kept"
            item = replace(
                item,
                status=ImportStatus.LEFT_OUT,
                reason=reason,
                is_repeat=True,
                suspicions=(f"is {reason}",),
            )
        else:
            self.texts[path] = text
            self.overwritten += [path] if path.exists() else []
        self.items.append(item)

    def _extend(self, name: str, rows: Sequence[Mapping[str, object]], dropped_lines: set[int]) -> None:
        if rows:
            path = self.folder.file(name)
            self.texts[path] = extended_table(path, COLUMNS[name], rows, dropped_lines)
            self.overwritten += [path] if dropped_lines else []
