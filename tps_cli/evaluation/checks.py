"""One named check: a figure, its limit, and whether it holds. A verdict is a list of these."""

import math
from dataclasses import dataclass
from typing import Any

from tps_cli.core.grid import Triple

_SLACK = 1e-6  # of the limit: a figure that is exactly at it holds, whatever float32 makes of it


@dataclass(frozen=True)
class Check:
    """The makers below fail a value that is NaN: what could not be measured does not pass."""

    name: str  # its kind, and where there are several of that kind its subject: "gamma", "target: PTV_1"
    value: float
    limit: float
    passed: bool
    finding: str  # a clause that says what was found and by how much, such as "PTV_1 is 9.1% low"
    unit: str = "%"
    place_cm: Triple | None = None  # where in the patient to look
    bound: str = "≤"  # how the limit holds the value: "±", "≥" or "≤"

    @classmethod
    def within(cls, name: str, value: float, limit: float, finding: str, **more: Any) -> "Check":
        """A signed difference, which may reach the limit on either side."""
        return cls(name, value, limit, bool(abs(value) <= limit * (1 + _SLACK)), finding, bound="±", **more)

    @classmethod
    def at_least(cls, name: str, value: float, limit: float, finding: str, **more: Any) -> "Check":
        return cls(name, value, limit, bool(value >= limit), finding, bound="≥", **more)

    @classmethod
    def at_most(cls, name: str, value: float, limit: float, finding: str, **more: Any) -> "Check":
        return cls(name, value, limit, bool(value <= limit), finding, bound="≤", **more)

    @property
    def kind(self) -> str:
        return self.name.partition(":")[0]

    @property
    def subject(self) -> str:
        return self.name.partition(": ")[2]

    @property
    def value_text(self) -> str:
        if not math.isfinite(self.value):
            return "–"
        if self.unit != "%":
            return self._with_unit(f"{self.value:.4g}")
        if self.bound == "≥":
            return f"{rounded_down(self.value)}%"
        return f"{self.value:+z.2f}%" if self.bound == "±" else f"{self.value:.2f}%"

    @property
    def limit_text(self) -> str:
        return self._with_unit(f"{self.bound}{'' if self.bound == '±' else ' '}{self.limit:g}")

    def _with_unit(self, figure: str) -> str:
        return f"{figure}%" if self.unit == "%" else f"{figure} {self.unit}".rstrip()

    def to_dict(self) -> dict[str, Any]:
        keys = {key: getattr(self, key) for key in ("name", "value", "limit", "passed", "unit", "finding")}
        return keys | {"place_mm": self.place_cm and [round(10 * cm, 4) for cm in self.place_cm]}

    def __str__(self) -> str:
        place = ", ".join(f"{10 * cm:z.0f}" for cm in self.place_cm or ())
        return f"{self.finding} (limit {self.limit_text})" + f", at ({place}) mm" * bool(place)


def rounded_down(percent: float) -> str:
    """To one decimal, so that a share below a limit never reads as the limit."""
    return f"{math.floor(percent * 10 + 1e-9) / 10:.1f}" if math.isfinite(percent) else "–"


def high_or_low(percent: float) -> str:
    return f"{abs(percent):.2f}% {'low' if percent < 0 else 'high'}"
