"""What a gamma comparison asks for, and how it is judged. The defaults are those of AAPM TG-218."""

from dataclasses import dataclass
from enum import StrEnum

from tps_cli.core.errors import require_range

TG218_TOLERANCE_PERCENT, TG218_ACTION_PERCENT = 95.0, 90.0
# The limits on mean doses that go with gamma: the usual action levels of a second check, in uniform and in
# heterogeneous tissue.
HIGH_DOSE_PERCENT, TARGET_PERCENT = 3.0, 5.0


class Grade(StrEnum):
    PASS = "pass"
    OUT_OF_TOLERANCE = "out_of_tolerance"  # below the tolerance limit, yet not below the action limit
    ACTION = "action"


@dataclass(frozen=True)
class GammaCriteria:
    """A point passes within `percent` of the dose or `dta_mm`, and `pass_rate_percent` of them must.

    The dose is `normalisation`, by default the reference's maximum, or with `local` the point's own. Points
    below `cutoff_percent` of the first are not counted. The search stops at `max_gamma`.
    """

    percent: float = 3.0
    dta_mm: float = 2.0
    cutoff_percent: float = 10.0
    local: bool = False
    pass_rate_percent: float = TG218_TOLERANCE_PERCENT
    normalisation: float | None = None
    max_gamma: float = 10.0

    def __post_init__(self) -> None:
        require_range("the dose criterion", self.percent, 0.01, 100, "%")
        require_range("the distance to agreement", self.dta_mm, 0.01, 50, "mm")
        require_range("the cutoff", self.cutoff_percent, 0, 100, "%")
        require_range("the pass rate", self.pass_rate_percent, 0, 100, "%")
        require_range("the greatest gamma", self.max_gamma, 1.1, 100)
        if self.normalisation is not None:
            require_range("the normalisation dose", self.normalisation, 1e-9, 1e9)

    def __str__(self) -> str:
        kind = "local" if self.local else "global"
        return f"{self.percent:g}%/{self.dta_mm:g} mm {kind}, above {self.cutoff_percent:g}%"

    @property
    def is_tg218(self) -> bool:
        return self == GammaCriteria(normalisation=self.normalisation, max_gamma=self.max_gamma)

    @property
    def action_percent(self) -> float:
        return min(TG218_ACTION_PERCENT, self.pass_rate_percent)

    def judge(self, pass_rate_percent: float) -> Grade:
        if pass_rate_percent >= self.pass_rate_percent:
            return Grade.PASS
        return Grade.OUT_OF_TOLERANCE if pass_rate_percent >= self.action_percent else Grade.ACTION
