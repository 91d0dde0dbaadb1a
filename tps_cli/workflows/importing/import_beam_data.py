"""Filing scans, output factors and a calibration into a beam folder."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from tps_cli.commissioning.scan_checks import LIMITS
from tps_cli.core.arguments import AnyPath, AnyPaths, as_path, as_paths
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.formats.beam_data import check_output_factors, read_in_air, read_output_factor_rows
from tps_cli.formats.beam_folder import BeamFolder, Chooser, list_beams
from tps_cli.formats.beam_tables import (
    COLUMNS,
    IN_AIR_FILE,
    OUTPUT_FACTORS_FILE,
    PDD_FILE,
    PROFILES_FILE,
    read_curves,
)
from tps_cli.formats.beam_update import extended_table, write_together
from tps_cli.formats.calibration_file import format_calibration, parse_calibration, read_calibration
from tps_cli.formats.files import read_text
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.output_factors import FactorSheet
from tps_cli.formats.preferences import find_beam_data
from tps_cli.formats.scans import Scan
from tps_cli.physics.measurements import Calibration, DepthDose, OutputFactor, field_name
from tps_cli.workflows.importing.curves import ImportItem, ImportStatus, sort_scans, table_rows
from tps_cli.workflows.importing.sources import (
    choose_destination,
    energy_named,
    energy_of_file,
    energy_of_sheet,
    read_sources,
)
from tps_cli.workflows.inspection.beam import Gap, find_gaps

FACTORS_AGREE = 0.005


@dataclass(frozen=True)
class ImportResult:
    folder: BeamFolder
    items: tuple[ImportItem, ...]
    written: tuple[Path, ...]
    backups: tuple[Path, ...]
    missing: tuple[Gap, ...]
    warnings: tuple[str, ...]


def import_beam_data(
    paths: AnyPaths = (),
    *,
    beam_data: AnyPath | None = None,
    resources: AnyPath | None = None,
    machine: str | None = None,
    energy: str | int | None = None,
    calibration: Calibration | str | None = None,
    ssd_cm: float | None = None,
    factor_ssd_cm: float | None = None,
    factor_depth_cm: float | None = None,
    replace_existing: bool = False,
    chooser: Chooser | None = None,
) -> ImportResult:
    """Add what the beam folder lacks. What it has stays, or with `replace_existing` goes to a backup."""
    paths, beam_data, resources = as_paths(paths), as_path(beam_data), as_path(resources)
    if not paths and calibration is None:
        raise InputError("there is nothing to import", "Name scan files or folders, or give --calibration.")
    options = (("--ssd", ssd_cm), ("--factor-ssd", factor_ssd_cm), ("--factor-depth", factor_depth_cm))
    for name, value in options:
        if value is not None:
            require_range(name, value, *LIMITS["depth_cm" if "depth" in name else "ssd_cm"][:2], "cm")
    with collect_warnings() as warnings:
        given = parse_calibration(calibration) if isinstance(calibration, str) else calibration
        wanted, root = Energy.parse(str(energy)) if energy else None, find_beam_data(beam_data, resources)
        sources = read_sources(paths, root)
        folder = choose_destination(sources, root, machine, wanted, chooser)
        update = _Update(folder, replace_existing)
        update.add_scans([replace(scan, ssd_cm=scan.ssd_cm or ssd_cm) for scan in sources.scans])
        update.add_factors(sources.sheets, factor_ssd_cm, factor_depth_cm)
        if given:
            update.add_calibration(given, None)
        for file in sources.calibration_files:
            if update.is_for_this_beam(file, "calibration", energy_of_file(file)):
                update.add_calibration(read_calibration(file), file)
        for file in sources.in_air_files:
            if update.is_for_this_beam(file, "in-air ratios", energy_of_file(file)):
                update.add_in_air(file)
        unknown = [
            ImportItem(file, None, "file", ImportStatus.LEFT_OUT, "no known format")
            for file in sources.unknown_files
        ]
        items = (*update.items, *unknown)
        _require_something_usable(items, folder, paths)
        for item in items:
            place = f"{item.file}, line {item.line}" if item.line else item.file
            for suspicion in item.suspicions:
                warn(f"{place}: the {item.what} {suspicion}.")
        backups = write_together(update.texts, update.overwritten)
        if update.texts and folder.model_file.exists():
            warn("The beam data have changed, so run `tps generate-beam-parameters` again.")
        return ImportResult(
            folder, items, tuple(update.texts), tuple(backups), find_gaps(folder), tuple(warnings)
        )


def _require_something_usable(items: Sequence[ImportItem], folder: BeamFolder, paths: Sequence[Path]) -> None:
    if any(item.status != ImportStatus.LEFT_OUT or item.reason.startswith("a repeat") for item in items):
        return
    reasons = "; ".join(f"{why} ({n})" for why, n in Counter(item.reason for item in items).most_common(8))
    raise InputError(
        f"nothing here can be used for {folder.name}" + (f". Left out: {reasons}" if reasons else ""),
        "Commissioning takes centred scans of open photon fields in water; `tps inspect` lists a file's.",
        file=paths[0] if len(paths) == 1 else None,
    )


@dataclass
class _Update:
    """The folder's new contents, gathered in full before any is written."""

    folder: BeamFolder
    replacing: bool
    items: list[ImportItem] = field(default_factory=list)
    texts: dict[Path, str] = field(default_factory=dict)
    overwritten: list[Path] = field(default_factory=list)

    def is_for_this_beam(self, file: Path, what: str, energy: Energy | None) -> bool:
        if energy not in (None, self.folder.energy):
            self.items.append(ImportItem(file, None, what, ImportStatus.LEFT_OUT, f"other energy ({energy})"))
        return energy in (None, self.folder.energy)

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
            for stated in sheet.factors:
                energy = energy_named(stated.energy, f"{stated.energy} MV") or energy_of_sheet(sheet)
                if not sheet.is_open_photon_beam or "mev" in stated.energy.casefold():
                    outcomes[ImportStatus.LEFT_OUT, "not total scatter factors of open photon fields"] += 1
                elif energy not in (None, self.folder.energy):
                    outcomes[ImportStatus.LEFT_OUT, f"other energy ({energy})"] += 1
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
