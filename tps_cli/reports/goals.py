"""Goals and what a dose gives them, in rows. Nothing here draws."""

from collections.abc import Sequence

from tps_cli.evaluation.goals import GoalResult
from tps_cli.reports.text import Listing


def goal_listing(results: Sequence[GoalResult]) -> Listing:
    rows = [
        [r.goal.roi.name, r.goal.text, str(r.goal.priority), r.value_text, "pass" if r.met else "FAIL"]
        for r in results
    ]
    return Listing(("ROI", "Goal", "Priority", "Value", ""), rows)


def goals_line(results: Sequence[GoalResult]) -> str:
    missed = [f"{result.goal} ({result.value_text})" for result in results if not result.met]
    if missed:
        return f"FAIL: {len(missed)} of {len(results)} goals not met: {'; '.join(missed)}."
    return "PASS: every goal is met."
