"""Options of the commands that compare doses."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tps_cli.evaluation.gamma_criteria import HIGH_DOSE_PERCENT, TARGET_PERCENT, GammaCriteria

_GAMMA, _MEANS, _DVH = "Gamma", "The high dose and the targets", "DVHs and points"

PercentOption = Annotated[
    float, Option(metavar="PERCENT", help="The dose criterion, in per cent.", rich_help_panel=_GAMMA)
]
DtaOption = Annotated[
    float, Option(metavar="MM", help="The distance to agreement, in mm.", rich_help_panel=_GAMMA)
]
CutoffOption = Annotated[
    float,
    Option(
        metavar="PERCENT",
        help="Count the reference's points from this per cent of its maximum up.",
        rich_help_panel=_GAMMA,
    ),
]
PassRateOption = Annotated[
    float,
    Option(
        metavar="PERCENT", help="Exit 1 if a smaller per cent of the points passes.", rich_help_panel=_GAMMA
    ),
]
LocalOption = Annotated[
    bool,
    Option(
        "--local", help="Take --percent of each point's own dose, not of the maximum.", rich_help_panel=_GAMMA
    ),
]
NormaliseOption = Annotated[
    float | None,
    Option(
        metavar="GY",
        help="The dose in Gy that stands for the maximum, such as the prescription.",
        show_default="the reference's maximum",
        rich_help_panel=_GAMMA,
    ),
]
RescaleOption = Annotated[
    bool,
    Option(
        "--rescale",
        help="Compare shapes: first scale the evaluated dose to the reference by one reported factor.",
        rich_help_panel=_GAMMA,
    ),
]
WithinOption = Annotated[
    str | None,
    Option(
        metavar="ROI",
        help="Count only the points in this ROI for gamma.",
        show_default="everywhere",
        rich_help_panel=_GAMMA,
    ),
]
AllChecksOption = Annotated[
    bool,
    Option(
        "--all-checks",
        help="Judge as check-plan does, and not by gamma alone. Each option below implies it.",
        rich_help_panel=_MEANS,
    ),
]
HighDoseOption = Annotated[
    float | None,
    Option(
        metavar="PERCENT",
        help="The limit on the mean over the voxels above 70% of the planned maximum.",
        show_default=f"{HIGH_DOSE_PERCENT:g}",
        rich_help_panel=_MEANS,
    ),
]
TargetPercentOption = Annotated[
    float | None,
    Option(
        metavar="PERCENT",
        help="The limit on each target's mean.",
        show_default=f"{TARGET_PERCENT:g}",
        rich_help_panel=_MEANS,
    ),
]
TargetOption = Annotated[
    list[str] | None,
    Option(
        metavar="ROI",
        help="A target to judge; repeat it for more.",
        show_default="by ROI type and dose reference, else the dose's peaks",
        rich_help_panel=_MEANS,
    ),
]
GoalsOption = Annotated[
    Path | None,
    Option(
        metavar="FILE.csv",
        help="Clinical goals that the evaluated dose must meet too: roi,goal,priority.",
        show_default="none",
        rich_help_panel=_DVH,
    ),
]
StructuresOption = Annotated[
    Path | None,
    Option(metavar="RTSTRUCT.dcm", help="Contours, for DVHs.", show_default="no DVHs", rich_help_panel=_DVH),
]
RoiOption = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="An ROI to give the DVH of; repeat it for more.",
        show_default="all but couch, fixation and bolus",
        rich_help_panel=_DVH,
    ),
]
MetricOption = Annotated[
    list[str] | None,
    Option(
        metavar="Dx|Vx",
        help="A further DVH figure: D90, D2cc, V20Gy (per cent) or V20Gycc (cm³); repeat it for more.",
        show_default="D98, D95, D50, D2",
        rich_help_panel=_DVH,
    ),
]
DvhOption = Annotated[
    Path | None,
    Option(
        metavar="FILE.csv", help="Write the DVH curves.", show_default="not written", rich_help_panel=_DVH
    ),
]
PointsOption = Annotated[
    Path | None,
    Option(
        metavar="FILE.csv",
        help="Points to give both doses at: x_mm,y_mm,z_mm, or on a phantom x_cm,y_cm,depth_cm.",
        show_default="none",
        rich_help_panel=_DVH,
    ),
]


@dataclass(frozen=True)
class GammaSetup:
    percent: PercentOption = GammaCriteria.percent
    dta_mm: DtaOption = GammaCriteria.dta_mm
    cutoff: CutoffOption = GammaCriteria.cutoff_percent
    pass_rate: PassRateOption = GammaCriteria.pass_rate_percent
    local: LocalOption = False
    normalise: NormaliseOption = None

    def criteria(self) -> GammaCriteria:
        return GammaCriteria(
            self.percent, self.dta_mm, self.cutoff, self.local, self.pass_rate, self.normalise
        )


@dataclass(frozen=True)
class MeansSetup:
    high_dose_percent: HighDoseOption = None
    target_percent: TargetPercentOption = None
    target: TargetOption = None

    def arguments(self) -> dict[str, Any]:
        """Those that were given, for `check_plan` and `compare_dose`."""
        given = {
            "high_dose_percent": self.high_dose_percent,
            "target_percent": self.target_percent,
            "targets": self.target,
        }
        return {name: value for name, value in given.items() if value is not None}
