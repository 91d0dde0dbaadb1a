"""Options that name a patient case and a plan, and what their text means."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option

from tps_cli.core.errors import InputError

if TYPE_CHECKING:
    from tps_cli.dose.case import CaseChoice

T = TypeVar("T")
PATIENT, PLAN = "A patient", "A plan"
_ONLY = "the only one that fits"

CaseArgument = Annotated[
    Path | None,
    Argument(
        metavar="[CASE_DIR]",
        help="A folder with a patient's CT, RTSTRUCT and RTPLAN, in any layout.",
        show_default="a water phantom",
    ),
]
StructuresOption = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="The RTSTRUCT, by file, label or UID, or none.",
        show_default=_ONLY,
        rich_help_panel=PATIENT,
    ),
]
CtOption = Annotated[
    str | None,
    Option(
        "--ct",
        metavar="SERIES",
        help="The CT series, by one of its files, its label or UID, or none.",
        show_default=_ONLY,
        rich_help_panel=PATIENT,
    ),
]
BodyOption = Annotated[
    str | None,
    Option(
        metavar="ROI",
        help="The body's contour. With no CT it is filled with water.",
        show_default="the external ROI, else found in the CT",
        rich_help_panel=PATIENT,
    ),
]
DensityOption = Annotated[
    list[str] | None,
    Option(
        metavar="ROI=VALUE",
        help="Override an ROI's electron density relative to water. Repeat for more.",
        show_default="the RTSTRUCT's",
        rich_help_panel=PATIENT,
    ),
]
DensityCurveOption = Annotated[
    Path | None,
    Option(
        metavar="FILE.csv",
        help="The scanner's curve from CT number to relative electron density.",
        show_default="a generic one, with a warning",
        rich_help_panel=PATIENT,
    ),
]
MaterialOption = Annotated[
    list[str] | None,
    Option(
        metavar="ROI=NAME",
        help="For Monte Carlo: an ROI's material, such as titanium. Its density stays. Repeat for more.",
        show_default="by the table",
        rich_help_panel=PATIENT,
    ),
]
MaterialTableOption = Annotated[
    Path | None,
    Option(
        metavar="FILE.csv",
        help="For Monte Carlo: the material that holds from each relative electron density.",
        show_default="air, lung, soft tissues, bones and titanium",
        rich_help_panel=PATIENT,
    ),
]
PlanOption = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="An RTPLAN; within a case, also its label or UID.",
        show_default="the case's own",
        rich_help_panel=PLAN,
    ),
]
BeamOption = Annotated[
    list[int] | None,
    Option(
        metavar="N",
        help="A beam's number in the plan. Repeat for more.",
        show_default="every treatment beam",
        rich_help_panel=PLAN,
    ),
]
ArcStepOption = Annotated[
    float | None,
    Option(
        metavar="DEG",
        help="Compute a plan's arcs in steps of this many degrees.",
        show_default="the control points' own, at most 2.5",
        rich_help_panel=PLAN,
    ),
]


@dataclass(frozen=True)
class CaseSetup:
    """The options that make a patient of a case, as given."""

    structures: StructuresOption = None
    ct: CtOption = None
    body: BodyOption = None
    density: DensityOption = None
    density_curve: DensityCurveOption = None
    material: MaterialOption = None
    material_table: MaterialTableOption = None

    def case(self, folder: Path, plan: str | None) -> "CaseChoice":
        from tps_cli.dose.case import CaseChoice
        from tps_cli.formats.tables import parse_number

        densities = _by_roi("--density", self.density, parse_number, "Lung=0.26")
        materials = _by_roi("--material", self.material, lambda name: name.strip() or None, "Hip=titanium")
        chosen = plan, self.structures, self.ct, self.body
        return CaseChoice(folder, *chosen, densities, self.density_curve, materials, self.material_table)

    def case_or_none(self, folder: Path | None, plan: str | None) -> "CaseChoice | None":
        """Without a folder only --plan has a meaning, so the others are refused."""
        if folder is not None:
            return self.case(folder, plan)
        refuse_given("needs a patient", "Name a CASE_DIR, or leave it out.", **vars(self))
        return None


def refuse_given(cause: str, remedy: str, **options: object) -> None:
    """Refuse the first of these options that was given, so that none is silently ignored."""
    for name, value in options.items():
        if value is not None and value is not False and value != []:
            raise InputError(f"--{name.replace('_', '-')} {cause}", remedy)


def _by_roi(
    option: str, texts: list[str] | None, parse: Callable[[str], T | None], example: str
) -> dict[str, T]:
    values: dict[str, T] = {}
    for text in texts or ():
        name, _, written = text.rpartition("=")
        if not name.strip() or (value := parse(written)) is None:
            raise InputError(f"{option} is {text!r}", f"Write it like {example}.")
        if values.setdefault(name.strip(), value) != value:
            raise InputError(f"{option} gives {name.strip()} two values", "Give it one.")
    return values
