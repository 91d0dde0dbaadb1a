"""A list or table of factors, and what its title says of them."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tps_cli.core.errors import InputError
from tps_cli.formats.beam_tables import Conditions, FactorRow
from tps_cli.formats.scans.words import wedge_in_name
from tps_cli.formats.sheets import Sheet, length_in_title
from tps_cli.physics.measurements import LIMITS

_NOT_PHOTONS_IN_WATER = re.compile(r"electron|\d ?mev|\bmev|in.air|applicator|backscatter|cbsf|tray", re.I)
_SCATTER = {
    "total": re.compile(r"(?<![a-z])s.?c\W?p(?![a-z])|total", re.I),
    "collimator": re.compile(r"(?<![a-z])sc(?![a-z])|(?:collimator|head).scatter", re.I),
    "phantom": re.compile(r"(?<![a-z])sp(?![a-z])|phantom.scatter", re.I),
}
_WEDGE_FACTORS = re.compile(r"wedge.{0,6}factor|wedged.over.open|transmission|(?<![a-z])wf(?![a-z])", re.I)


class StatedFactor(NamedTuple):
    field_cm: tuple[float, float]
    ssd_cm: float | None
    depth_cm: float | None
    factor: float
    energy: str  # as written, if the row states one
    line: int
    conditions: Conditions = Conditions()


@dataclass(frozen=True)
class FactorSheet:
    file: Path
    name: str = ""  # of the worksheet
    title: str = ""  # the text above the headings
    factors: tuple[StatedFactor, ...] = ()
    heading: str = ""  # of a list's factors
    folders: tuple[str, ...] = ()  # that the file lies in, the nearest first
    damage: InputError | None = field(default=None, compare=False)  # why its factors cannot be read

    @property
    def _label(self) -> str:
        return (self.name or self.file.stem).replace("_", " ")

    @property
    def is_total_scatter(self) -> bool:
        """Whether nothing says that these are other factors than those of photons in water."""
        if any(_NOT_PHOTONS_IN_WATER.search(text) for text in (self._label, self.title)):
            return False
        for text in (self.heading.replace("_", " "), self.title, self._label):  # the nearest one decides
            if kinds := [kind for kind, pattern in _SCATTER.items() if pattern.search(text)]:
                return kinds not in (["collimator"], ["phantom"])
        return True

    @property
    def wedge(self) -> str | None:
        """That of all its rows: None for open fields, and empty for a wedge with no name."""
        texts = (*self.title.split("; "), self._label, self.heading.replace("_", " "))
        wedges = [wedge for wedge in map(wedge_in_name, texts) if wedge is not None]
        if not wedges and self.name and "open" not in f"{self.name} {self.title}".casefold():
            return wedge_in_name(self.file.stem) or None
        return max(wedges, key=bool) if wedges else None

    @property
    def holds_wedge_factors(self) -> bool:
        """Whether each is the dose with the wedge over that without it."""
        texts = (self.heading.replace("_", " "), self.title, self._label)
        telling = (text for text in texts if _WEDGE_FACTORS.search(text) or "output" in text.casefold())
        return "output" not in next(telling, "output").casefold()

    def error(self, line: int, cause: str, remedy: str) -> InputError:
        return Sheet(self.file, self.name, "", []).error(line, cause, remedy)

    def with_setup(
        self, stated: StatedFactor, ssd_cm: float | None = None, depth_cm: float | None = None
    ) -> StatedFactor:
        """The factor with the SSD and depth of its row, else those given, else those of the title."""
        for name, given in (("ssd_cm", ssd_cm), ("depth_cm", depth_cm)):
            known = (getattr(stated, name), given, length_in_title(self.title, name))
            stated = stated._replace(**{name: next((v for v in known if v is not None), None)})  # type: ignore[arg-type]
        return stated

    def completed(self, stated: StatedFactor, ssd_cm: float | None, depth_cm: float | None) -> FactorRow:
        stated = self.with_setup(stated, ssd_cm, depth_cm)
        if stated.ssd_cm is None or stated.depth_cm is None:
            raise self.error(
                stated.line,
                "the output factors do not say at which SSD and depth they were measured",
                "Give both, as in `factor_ssd_cm=90` `factor_depth_cm=10`.",
            )
        values = (*stated.field_cm, stated.ssd_cm, stated.depth_cm, stated.factor)
        for name, value in zip(
            ("field_x_cm", "field_y_cm", "ssd_cm", "depth_cm", "factor"), values, strict=True
        ):
            if not LIMITS[name].holds(value):
                raise self.error(stated.line, f"{name} is {value:g}", LIMITS[name].remedy)
        return FactorRow(
            stated.field_cm,
            stated.ssd_cm,
            stated.depth_cm,
            stated.factor,
            stated.conditions,
            self.file,
            stated.line,
        )
