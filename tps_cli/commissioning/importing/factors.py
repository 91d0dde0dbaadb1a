"""Which factors an import adds to a beam folder, and to which of its files."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tps_cli.commissioning.folder.reading import check_output_factors
from tps_cli.commissioning.importing.curves import ImportItem, ImportStatus
from tps_cli.commissioning.importing.factor_sheet import FactorSheet, StatedFactor
from tps_cli.core.notices import warn
from tps_cli.core.wording import worded
from tps_cli.formats.beam_folder import (
    OUTPUT_FACTORS_FILE,
    WEDGE_FACTORS_FILE,
    WEDGE_OUTPUT_FACTORS_FILE,
    BeamFolder,
)
from tps_cli.formats.beam_tables import FactorRow, read_factor_rows
from tps_cli.formats.scans.words import DYNAMIC_WEDGE, shaper_named
from tps_cli.physics.measurements import OutputFactor, equivalent_square_cm, field_name

FACTORS_AGREE = 0.005
_MOST_THROUGH_A_WEDGE = 0.93  # the thinnest wedges pass about 0.8


class Outcome(NamedTuple):
    status: ImportStatus
    reason: str = ""
    is_repeat: bool = False


@dataclass
class FactorFile:
    """One file's rows as they stand, and those that the import puts beside them or in their place."""

    filed: dict[object, FactorRow]
    offered: dict[object, FactorRow] = field(default_factory=dict)  # the one that counts, for each setup seen
    added: dict[object, FactorRow] = field(default_factory=dict)
    filed_lines: dict[object, list[int]] = field(default_factory=dict)

    def offer(self, row: FactorRow, replacing: bool) -> Outcome:
        setup = _setup(row)
        is_first, kept = setup not in self.offered, self.offered.get(setup) or self.filed.get(setup)
        self.offered.setdefault(setup, kept or row)
        difference = abs(row.factor / kept.factor - 1) if kept else 0.0
        if kept and difference < 1e-8 and is_first:
            return Outcome(ImportStatus.PRESENT)
        if kept is None or (replacing and is_first):
            self.offered[setup] = self.added[setup] = row
            return Outcome(ImportStatus.TAKEN)
        if difference <= FACTORS_AGREE:
            return Outcome(ImportStatus.LEFT_OUT, "a repeat that agrees with the one kept", is_repeat=True)
        warn(
            f"{row.file}, line {row.line}: the output factor {row.factor:g} of {field_name(row.field_cm)} "
            f"is a repeat that disagrees with the {kept.factor:g} that is kept."
        )
        return Outcome(ImportStatus.LEFT_OUT, "a repeat that disagrees with the one kept", is_repeat=True)

    @property
    def dropped_lines(self) -> set[int]:
        return {line for setup in self.added for line in self.filed_lines.get(setup, ())}

    def check(self) -> None:
        """Refuse output factors that contradict one another."""
        rows = (self.filed | self.added).values()
        for beam in {row.conditions.beam for row in self.added.values()}:
            own = [row for row in rows if row.conditions.beam == beam]
            check_output_factors(
                [OutputFactor(*row[:4]) for row in own], [(row.file, row.line) for row in own]
            )


@dataclass
class SortedFactors:
    folder: BeamFolder
    replacing: bool
    items: list[ImportItem] = field(default_factory=list)
    files: dict[str, FactorFile] = field(default_factory=dict)

    def add(
        self,
        sheet: FactorSheet,
        other_beam: Callable[[str], str | None],
        setup_cm: tuple[float | None, float | None],
        wedge: str | None,
    ) -> None:
        """`other_beam` judges a row's energy cell. `wedge` names one that the sheet leaves unnamed."""
        if sheet.damage:
            if not (reason := other_beam("")):
                raise sheet.damage
            self.items.append(
                ImportItem(sheet.file, None, f"sheet {sheet.name}".strip(), ImportStatus.LEFT_OUT, reason)
            )
        outcomes: Counter[tuple[str, Outcome]] = Counter()
        reasons = {cell: other_beam(cell) for cell in {stated.energy for stated in sheet.factors}}
        by_wedge: dict[str | None, list[FactorRow]] = {}
        for stated in _with_title(sheet, wedge):
            if reason := reasons[stated.energy] or _unusable(stated):
                outcomes["output factor", Outcome(ImportStatus.LEFT_OUT, reason)] += 1
            else:
                by_wedge.setdefault(stated.conditions.wedge, []).append(sheet.completed(stated, *setup_cm))
        for rows in by_wedge.values():
            for name, row in _by_file(rows, sheet.holds_wedge_factors):
                what = "wedge factor" if name == WEDGE_FACTORS_FILE else "output factor"
                unclear = Outcome(
                    ImportStatus.LEFT_OUT, "wedged, and it is unclear what they are relative to"
                )
                outcomes[what, self._file(name).offer(row, self.replacing) if name else unclear] += 1
        for (what, outcome), count in outcomes.items():
            whose = sheet.name or (sheet.wedge and f"wedge {sheet.wedge}")
            what = f"{count} {what}{'s' * (count > 1)}" + (f" ({whose})" if whose else "")
            self.items.append(ImportItem(sheet.file, None, what, *outcome))

    def _file(self, name: str) -> FactorFile:
        if name not in self.files:
            rows = read_factor_rows(path, name) if (path := self.folder.file(name)).exists() else []
            self.files[name] = FactorFile({_setup(row): row for row in rows})
            for row in rows:
                self.files[name].filed_lines.setdefault(_setup(row), []).append(row.line)
        return self.files[name]


def _with_title(sheet: FactorSheet, given_wedge: str | None) -> Iterator[StatedFactor]:
    """Each factor with the wedge and the collimator of its row, or else of its sheet."""
    has_column = any(stated.conditions.wedge for stated in sheet.factors)
    wedge = None if has_column else given_wedge or "" if sheet.wedge == "" else sheet.wedge
    shaper = shaper_named(sheet.title, sheet.name or sheet.file.stem)
    for stated in sheet.factors:
        own = stated.conditions
        yield stated._replace(
            conditions=own._replace(wedge=own.wedge or wedge, shaped_by=own.shaped_by or shaper)
        )


def _unusable(stated: StatedFactor) -> str | None:
    if stated.conditions.wedge == "":
        return worded("wedged, but the sheet does not say by which wedge (name it with `wedge`)")
    return (
        "wedged by a moving jaw, which needs no factors" if stated.conditions.wedge == DYNAMIC_WEDGE else None
    )


def _by_file(rows: Sequence[FactorRow], are_wedge_factors: bool) -> list[tuple[str, FactorRow]]:
    """One wedge's rows. Their level near 10x10 shows whether they are relative to an open field."""
    if not rows[0].conditions.wedge:
        return [("" if are_wedge_factors else OUTPUT_FACTORS_FILE, row) for row in rows]
    nearest = min(
        rows, key=lambda row: abs(equivalent_square_cm(row.field_cm) - 10) + abs(row.field_cm[0] - 10)
    )
    # Output grows about as the side's 0.13th power.
    level = nearest.factor / (equivalent_square_cm(nearest.field_cm) / 10) ** 0.13
    if are_wedge_factors:
        return [(WEDGE_FACTORS_FILE if nearest.factor < _MOST_THROUGH_A_WEDGE else "", row) for row in rows]
    if level > _MOST_THROUGH_A_WEDGE:
        return [(WEDGE_OUTPUT_FACTORS_FILE, row) for row in rows]
    if nearest.field_cm != (10, 10):
        return [("", row) for row in rows]
    warn(
        f"{nearest.file}: the wedge {nearest.conditions.wedge} gives {nearest.factor:g} at 10x10, so its "
        "factors are taken as relative to the open 10x10 field, and that one as its wedge factor."
    )
    scaled = (row._replace(factor=round(row.factor / nearest.factor, 6)) for row in rows)
    return [(WEDGE_FACTORS_FILE, nearest), *((WEDGE_OUTPUT_FACTORS_FILE, row) for row in scaled)]


def _setup(row: FactorRow) -> object:
    return row.conditions.beam, *(round(length, 2) for length in (*row.field_cm, row.ssd_cm, row.depth_cm))
