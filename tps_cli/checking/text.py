"""A comparison in words and rows, the same on the terminal and on paper. Nothing here draws."""

from collections.abc import Iterator, Sequence

from tps_cli.checking.targets import Target
from tps_cli.checking.verdict import Verdict
from tps_cli.core.structures import TARGET_KINDS
from tps_cli.evaluation.checks import Check, rounded_down
from tps_cli.evaluation.comparison import Comparison, RoiComparison
from tps_cli.evaluation.dvh import Metric
from tps_cli.evaluation.gamma import Gamma
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.reports.text import Listing, Rows, grid_line, number


def limits_line(criteria: GammaCriteria) -> str:
    source = "as in AAPM TG-218" if criteria.is_tg218 else "which are not the criteria of AAPM TG-218"
    return (
        f"Gamma {criteria}; tolerance limit {criteria.pass_rate_percent:g}%, "
        f"action limit {criteria.action_percent:g}%, {source}."
    )


def gamma_rows(gamma: Gamma, unit: str = "Gy") -> Rows:
    capped = " or more" if gamma.maximum >= gamma.criteria.max_gamma * (1 - 1e-6) else ""
    outside = f", of which {gamma.points_outside:,} outside the evaluated grid" * bool(gamma.points_outside)
    origin = "as given" if gamma.criteria.normalisation else "the greatest reference dose compared"
    return [
        ("Points evaluated", f"{gamma.points:,}{outside}"),
        ("Gamma", f"mean {gamma.mean:.3f}, maximum {gamma.maximum:.2f}{capped}"),
        ("100% is", f"{gamma.normalisation:.4g} {unit}, {origin}"),
    ]


def summary_rows(comparison: Comparison) -> Rows:
    apart = comparison.differences
    spread = f"from {apart.minimum_percent:+.1f}% to {apart.maximum_percent:+.1f}%"
    scale = [] if comparison.scale is None else [("Evaluated dose multiplied by", f"{comparison.scale:.4f}")]
    return [
        *scale,
        *gamma_rows(comparison.gamma),
        ("Evaluated − reference", f"mean {apart.mean_percent:+.2f}%, rms {apart.rms_percent:.2f}%, {spread}"),
        ("Passing on dose alone", f"{rounded_down(apart.within_criterion_percent)}%"),
        ("Evaluated / reference", f"{number(apart.high_dose_ratio, '.4f')} (median above half the maximum)"),
    ]


def target_listing(verdict: Verdict) -> Listing:
    checks = (check for check in verdict.checks if check.kind == "target")  # in the targets' order

    def row(target: Target) -> list[str]:
        check = next(checks) if target.judged else None
        limit, result = (check.limit_text, _result(check)) if check else ("", "not judged")
        doses = (number(gy, ".4g") for gy in (target.planned_gy, target.evaluated_gy))
        difference = number(target.difference_percent / 100, "+z.2%")
        return [target.name, f"{target.volume_cm3:.4g}", *doses, difference, limit, result, target.note]

    headings = ["Target", "cm³", "Ref. Gy", "Eval. Gy", "Diff.", "Limit", "Result", ""]
    return Listing(headings, [row(target) for target in verdict.targets])


def other_checks(verdict: Verdict) -> list[Check]:
    """Those that the targets' table does not show."""
    return [check for check in verdict.checks if check.kind != "target"]


def check_listing(verdict: Verdict, *, findings: bool = True) -> Listing:
    rows = [
        [c.name, c.value_text, c.limit_text, _result(c), *[c.finding] * findings]
        for c in other_checks(verdict)
    ]
    return Listing(["Check", "Value", "Limit", "Result", *[""] * findings], rows)


def _result(check: Check) -> str:
    return "pass" if check.passed else "FAIL"


def targets_first(comparison: Comparison, verdict: Verdict) -> list[RoiComparison]:
    """The targets that fail, those that pass, the other targets, and then the rest by falling mean dose."""
    failed = {check.subject for check in verdict.failures if check.kind == "target"}
    judged = {target.name for target in verdict.targets if target.judged}

    def rank(result: RoiComparison) -> tuple[bool, bool, bool, float]:
        name = result.roi.name
        return (
            name not in failed,
            name not in judged,
            not is_target(result, verdict),
            -result.reference.mean_gy,
        )

    return sorted(comparison.rois, key=rank)


def is_target(result: RoiComparison, verdict: Verdict) -> bool:
    return result.roi.kind in TARGET_KINDS or any(
        target.name == result.roi.name for target in verdict.targets
    )


def dvh_listing(comparison: Comparison, verdict: Verdict) -> Listing:
    """Three rows an ROI: reference, evaluated, and their difference, which for a target is in per cent."""
    metrics, results = comparison.metrics, targets_first(comparison, verdict)
    headings = ["ROI", "Dose", "Mean", "Max", *map(str, metrics), "γ pass %"]
    return Listing(headings, [row for r in results for row in _dvh_rows(r, metrics, is_target(r, verdict))])


def _dvh_rows(result: RoiComparison, metrics: Sequence[Metric], in_percent: bool) -> Iterator[list[str]]:
    wanted, found = (
        [dvh.mean_gy, dvh.maximum_gy, *(metric.of(dvh) for metric in metrics)]
        for dvh in (result.reference, result.evaluated)
    )
    form = ".2f" if result.reference.maximum_gy >= 5 else ".3f"
    apart = [
        number(b / a - 1, "+z.1%") if in_percent and is_dose and a > 0 else number(b - a, f"+z{form}")
        for a, b, is_dose in zip(wanted, found, [True, True, *(m.of_dose for m in metrics)], strict=True)
    ]
    outside = result.reference.outside_percent
    note = f"  {outside:.1f}% off grid" if outside >= 0.05 else ""
    volume = f"  {result.reference.volume_cm3:.{1 if result.reference.volume_cm3 >= 10 else 3}f} cm³"
    yield [result.roi.name, "ref.", *(number(v, form) for v in wanted), rounded_down(result.pass_rate)]
    yield [volume, "eval.", *(number(v, form) for v in found), ""]
    yield [note, "diff.", *apart, ""]


def point_listing(comparison: Comparison) -> Listing:
    rows = [
        [
            ", ".join(f"{cm * 10:z.1f}" for cm in point.point_cm),
            number(point.reference_gy, ".4g"),
            number(point.evaluated_gy, ".4g"),
            number(point.difference_percent, "+z.2f"),
        ]
        for point in comparison.point_doses
    ]
    return Listing(["DICOM x, y, z (mm)", "Reference (Gy)", "Evaluated (Gy)", "Difference (%)"], rows)


def method_rows(comparison: Comparison) -> Rows:
    return [
        ("Reference grid", grid_line(comparison.reference.grid)),
        ("Evaluated grid", grid_line(comparison.evaluated.grid)),
        (
            "Gamma",
            f"{comparison.gamma.criteria}, at the reference's voxels, searched continuously through the "
            f"trilinearly interpolated evaluated dose up to gamma {comparison.gamma.criteria.max_gamma:g}",
        ),
    ]
