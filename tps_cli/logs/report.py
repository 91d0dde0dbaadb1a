"""What the logs of a plan showed: the checks that join its verdict, and the tables behind them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from tps_cli.dose.plan_dose import BeamResult
from tps_cli.evaluation.checks import Check
from tps_cli.logs.errors import LASTING_SHARE, BeamErrors, FractionErrors
from tps_cli.logs.matching import COUCH_LIMIT_DEG
from tps_cli.reports.text import Listing

MU_LIMIT_PERCENT = 1.0  # TG-142's limit for the output's constancy
_MU_ROUNDING = 0.3  # linacs round a beam's MU to tenths, and log them to tenths
_TREND = ("leaf_rms_mm", "leaf_mm", "jaw_mm", "gantry_deg")


class _Measure(NamedTuple):
    value: float
    limit: float
    finding: str


@dataclass(frozen=True, eq=False)
class LogReport:
    """The logged `fractions`, and the `strays`: logged fields that are none of the plan's beams."""

    fractions: tuple[FractionErrors, ...]
    planned_fractions: Mapping[int, int]  # by fraction group
    strays: tuple[str, ...]
    so_far: Mapping[int, float]  # by beam: the share of its computed dose that has been given
    kind: str = "delivery logs"

    @property
    def checks(self) -> tuple[Check, ...]:
        """Each is that of the beam and fraction that came off worst."""
        measures: dict[tuple[str, str], list[_Measure]] = {}
        for name, beam in self._named_beams():
            for check, unit, measure in _measures(name, beam):
                measures.setdefault((check, unit), []).append(measure)
        worst = {key: max(found, key=lambda m: abs(m.value) / m.limit) for key, found in measures.items()}
        faults = self._faults()
        whole = "; ".join(faults[:3]) + " and more" * (len(faults) > 3) or "every beam has its log"
        return (
            Check.at_most("logged beams", len(faults), 0, whole, unit=""),
            *(
                (Check.within if unit == "%" else Check.at_most)(name, *measure, unit=unit)
                for (name, unit), measure in worst.items()
            ),
        )

    def isocentre_so_far_gy(self, beams: Sequence[BeamResult]) -> float:
        return sum(self.so_far.get(own.beam.number, 0) * own.isocentre_gy for own in beams if own.beam)

    def to_dict(self, beams: Sequence[BeamResult]) -> dict[str, Any]:
        fractions = [
            {
                "number": fraction.number,
                "group": fraction.group,
                "started": fraction.started and fraction.started.isoformat(),
                "mu_percent": fraction.mu_percent,
                **{error: fraction.largest(error) for error in _TREND},
                "beams": list(map(_beam_keys, fraction.beams)),
            }
            for fraction in self.fractions
        ]
        return {
            "passed": all(check.passed for check in self.checks),
            "checks": [check.to_dict() for check in self.checks],
            "fractions_logged": len(self.fractions),
            "fractions_planned": sum(self.planned_fractions.values()),
            "isocentre_so_far_gy": self.isocentre_so_far_gy(beams),
            "fractions": fractions,
            "strays": self.strays,
        }

    def progress_line(self, beams: Sequence[BeamResult]) -> str:
        count = f"{len(self.fractions)} of {sum(self.planned_fractions.values())} fractions"
        return (
            f"The logs cover {count}, which gave {self.isocentre_so_far_gy(beams):.3f} Gy at the isocentre."
        )

    def listings(self) -> dict[str, Listing]:
        """The last fraction's beams, the worst leaves of all fractions, and with several their trend."""
        last = self.fractions[-1]
        beams = [
            [
                str(b.number),
                f"{b.planned_mu:.1f}",
                _given(b),
                f"{b.mu_percent:+z.2f}",
                *_cells(getattr(b, e) for e in _TREND),
            ]
            for b in last.beams
        ]
        leaves = [(name, leaf) for name, beam in self._named_beams() for leaf in beam.worst_leaves]
        worst = [
            [name, leaf.name, *_cells([leaf.error_mm, leaf.rms_mm, leaf.max_mm]), f"{leaf.gantry_deg:.0f}"]
            for name, leaf in sorted(leaves, key=lambda named: -named[1].error_mm)[:5]
        ]
        trend = [
            [
                str(f.number),
                f"{f.started:%Y-%m-%d %H:%M}" if f.started else "",
                f"{f.mu_percent:+z.2f}",
                *_cells(map(f.largest, _TREND)),
            ]
            for f in self.fractions
        ]
        errors = ["MU %", "Leaf RMS mm", "Leaf mm", "Jaw mm", "Gantry °"]
        listings = {
            "Trend over the fractions": Listing(["Fraction", "Started", *errors], trend * (len(trend) > 1)),
            f"Fraction {last.number} as logged": Listing(["Beam", "MU planned", "MU given", *errors], beams),
            "Worst leaves": Listing(["Beam", "Leaf", "Error mm", "RMS mm", "Peak mm", "At gantry °"], worst),
        }
        return {title: listing for title, listing in listings.items() if listing.rows}

    def _named_beams(self) -> Iterator[tuple[str, BeamErrors]]:
        for fraction in self.fractions:
            when = f" in fraction {fraction.number}" * (len(self.fractions) > 1)
            for beam in fraction.beams:
                yield f"beam {beam.number}{f' ({beam.name})' * bool(beam.name)}{when}", beam

    def _faults(self) -> list[str]:
        faults = [f"{name} is missing: it has no log" for name, beam in self._named_beams() if not beam.logs]
        faults += [f"{name} {fault}" for name, beam in self._named_beams() for fault in beam.faults]
        for group, planned in self.planned_fractions.items():
            if (logged := sum(fraction.group == group for fraction in self.fractions)) > planned:
                faults.append(f"{logged} fractions are logged, and the plan has {planned}")
        return [*faults, *self.strays]


def _measures(name: str, beam: BeamErrors) -> Iterator[tuple[str, str, _Measure]]:
    if not beam.format:
        return
    given = f"{name} gave {_given(beam)} of its {beam.planned_mu:.1f} MU ({beam.mu_percent:+z.1f}%)"
    limit = max(MU_LIMIT_PERCENT, 100 * _MU_ROUNDING / beam.planned_mu)
    yield "logged MU", "%", _Measure(beam.mu_percent, limit, given)
    limit_mm, limit_deg = beam.format.position_limit_mm, beam.format.angle_limit_deg
    if beam.worst_leaves:
        leaf, *others = beam.worst_leaves
        finding = (
            f"{leaf.name} of {name} was {leaf.error_mm:.2f} mm off for {LASTING_SHARE:.0%} of the MU or more"
        )
        if also := [other.name for other in others if other.error_mm > limit_mm]:
            finding += f"; beyond the limit too: {', '.join(also)}"
        yield "logged leaves", "mm", _Measure(leaf.error_mm, limit_mm, finding)
    axes = [
        ("jaws", f"jaw {beam.jaw}", beam.jaw_mm, limit_mm, "mm"),
        ("gantry", "the gantry", beam.gantry_deg, limit_deg, "°"),
        ("collimator", "the collimator", beam.collimator_deg, limit_deg, "°"),
        ("couch", "the couch", beam.couch_deg, COUCH_LIMIT_DEG, "°"),
    ]
    for check, part, error, limit, unit in axes:
        if error is not None:
            size = f"{error:.2f}{' mm' if unit == 'mm' else unit}"
            yield f"logged {check}", unit, _Measure(error, limit, f"{part} of {name} was {size} off")


def _beam_keys(beam: BeamErrors) -> dict[str, Any]:
    return vars(beam) | {
        "format": beam.format and beam.format.name,
        "worst_leaves": list(map(asdict, beam.worst_leaves)),
        "mu_percent": beam.mu_percent,
        "leaf_mm": beam.leaf_mm,
    }


def _given(beam: BeamErrors) -> str:
    return f"{'' if beam.mu_logged else 'about '}{beam.delivered_mu:.1f}"


def _cells(values: Iterable[float | None]) -> list[str]:
    return ["–" if value is None else f"{value:.2f}" for value in values]
