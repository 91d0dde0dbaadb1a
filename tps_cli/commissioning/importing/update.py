"""What an import changes in a beam folder."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from tps_cli.commissioning.folder.calibration_file import format_calibration, read_calibration
from tps_cli.commissioning.folder.reading import check_output_factors, read_in_air, read_output_factor_rows
from tps_cli.commissioning.folder.update import extended_table
from tps_cli.commissioning.importing.curves import ImportItem, ImportStatus, sort_scans, table_rows
from tps_cli.commissioning.importing.naming import energy_in_cell, energy_of_sheet, is_unflattened
from tps_cli.commissioning.importing.output_factors import FactorSheet
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.formats.beam_folder import BeamFolder, list_beams
from tps_cli.formats.beam_tables import (
    COLUMNS,
    IN_AIR_FILE,
    OUTPUT_FACTORS_FILE,
    PDD_FILE,
    PROFILES_FILE,
    read_curves,
)
from tps_cli.formats.files import read_text
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.scans import Scan
from tps_cli.physics.measurements import Calibration, DepthDose, OutputFactor, field_name

FACTORS_AGREE = 0.005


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

    def add_scans(self, scans: Sequence[Scan]) -> None:
        paths = {name: self.folder.file(name) for name in (PDD_FILE, PROFILES_FILE)}
        existing = [
            rows
            for name, path in paths.items()
            if path.exists()
            for rows in read_curves(path, profiles=name == PROFILES_FILE)
        ]
        result = sort_scans(scans, existing, self.folder, self._sad_cm(scans), replacing=self.replacing)
        self.items += result.items
        for name in paths:
            curves = [curve for curve in result.taken if isinstance(curve, DepthDose) == (name == PDD_FILE)]
            old = [rows for rows in result.replaced if (rows.axis == "depth") == (name == PDD_FILE)]
            new_rows = [row for curve in curves for row in table_rows(curve)]
            self._extend(name, new_rows, {line for rows in old for line in rows.lines.tolist()})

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
        self, sheets: Sequence[FactorSheet], ssd_cm: float | None, depth_cm: float | None
    ) -> None:
        path = self.folder.file(OUTPUT_FACTORS_FILE)
        factors, lines = read_output_factor_rows(path) if sheets and path.exists() else ([], [])
        filed = {_setup(f): (f, (path, line)) for f, line in zip(factors, lines, strict=True)}
        offered: dict[OutputFactor, OutputFactor] = {}
        added: dict[OutputFactor, tuple[OutputFactor, tuple[Path, int]]] = {}
        for sheet in sheets:
            outcomes: Counter[tuple[ImportStatus, str]] = Counter()
            unwanted = {cell: self._unwanted(sheet, cell) for cell in {f.energy for f in sheet.factors}}
            for stated in sheet.factors:
                if reason := unwanted[stated.energy]:
                    outcomes[ImportStatus.LEFT_OUT, reason] += 1
                else:
                    factor = sheet.completed(stated, ssd_cm, depth_cm)
                    setup = _setup(factor)
                    kept = offered.get(setup) or (filed[setup][0] if setup in filed else None)
                    outcome = self._judge_factor(factor, kept, setup not in offered, sheet.file, stated.line)
                    offered.setdefault(setup, factor if outcome[0] == ImportStatus.TAKEN else kept or factor)
                    if outcome[0] == ImportStatus.TAKEN:
                        added[setup] = factor, (sheet.file, stated.line)
                    outcomes[outcome] += 1
            for (status, reason), count in outcomes.items():
                what = f"{count} output factor{'s' * (count > 1)}" + (
                    f" ({sheet.name})" if sheet.name else ""
                )
                self.items.append(ImportItem(sheet.file, None, what, status, reason))
        if added:
            merged, places = zip(*(filed | added).values(), strict=True)
            check_output_factors(merged, places)
            rows = [(*f.field_cm, f.ssd_cm, f.depth_cm, f.factor) for f, _ in added.values()]
            old = {line for f, line in zip(factors, lines, strict=True) if _setup(f) in added}
            self._extend(OUTPUT_FACTORS_FILE, rows, old)

    def _unwanted(self, sheet: FactorSheet, energy_cell: str) -> str | None:
        """Why the sheet's rows of this energy are not for this beam."""
        if not sheet.is_open_photon_beam or "mev" in energy_cell.casefold():
            return "not total scatter factors of open photon fields"
        energy = energy_in_cell(energy_cell) if energy_cell else energy_of_sheet(sheet) or self.folder.energy
        if energy is None:
            return f"other energy ({energy_cell[:40]})"
        return self._other_beam(sheet.file, replace(energy, fff=energy.fff or is_unflattened(sheet)))

    def _judge_factor(
        self, factor: OutputFactor, kept: OutputFactor | None, first_offer: bool, file: Path, line: int
    ) -> tuple[ImportStatus, str]:
        difference = abs(factor.factor / kept.factor - 1) if kept else 0.0
        if kept and difference < 1e-8 and first_offer:
            return ImportStatus.PRESENT, ""
        if kept is None or (self.replacing and first_offer):
            return ImportStatus.TAKEN, ""
        if difference <= FACTORS_AGREE:
            return ImportStatus.LEFT_OUT, "a repeat that agrees with the one kept"
        warn(
            f"{file}, line {line}: the output factor {factor.factor:g} of {field_name(factor.field_cm)} "
            f"is a repeat that disagrees with the {kept.factor:g} that is kept."
        )
        return ImportStatus.LEFT_OUT, "a repeat that disagrees with the one kept"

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
            item = replace(item, status=ImportStatus.LEFT_OUT, reason=reason, suspicions=(f"is {reason}",))
        else:
            self.texts[path] = text
            self.overwritten += [path] if path.exists() else []
        self.items.append(item)

    def _extend(self, name: str, rows: Sequence[Sequence[object]], dropped_lines: set[int]) -> None:
        if rows:
            path = self.folder.file(name)
            self.texts[path] = extended_table(path, COLUMNS[name], rows, dropped_lines)
            self.overwritten += [path] if dropped_lines else []


def _setup(factor: OutputFactor) -> OutputFactor:
    x, y, ssd_cm, depth_cm = (
        round(length, 2) for length in (*factor.field_cm, factor.ssd_cm, factor.depth_cm)
    )
    return OutputFactor((x, y), ssd_cm, depth_cm, 0.0)
