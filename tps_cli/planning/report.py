"""The PDF of a plan: its goals, its histograms, its isodoses and its beams."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tps_cli.checking.records import anatomy_rows, setting_rows
from tps_cli.dose.case import Anatomy
from tps_cli.dose.units import Unit
from tps_cli.planning.objective import prescriptions_gy
from tps_cli.planning.optimise_plan import OptimisedPlan
from tps_cli.planning.text import beam_listing, summary_rows
from tps_cli.reports.goals import goal_listing
from tps_cli.reports.pages import Document, drawing, pdf_report
from tps_cli.reports.slices import VIEWS, Slice, high_dose_centre_cm, isodose_legend

_ROUND_TARGET_CM = 6.0


def write_report(path: Path, result: OptimisedPlan, anatomy: Anatomy, unit: Unit) -> None:
    met = sum(goal.met for goal in result.goals)
    with pdf_report(path, f"Plan {result.plan.label}: unapproved, for research") as document:
        document.banner(f"{met} of {len(result.goals)} goals are met", passed=result.passed)
        document.table(("", ""), summary_rows(result))
        document.heading("Goals")
        document.table(*goal_listing(result.goals))
        document.heading("Histograms; a goal's triangle points to where its curve should pass", keep_with=0.3)
        panels = document.panels(0.3)
        _draw_histograms(document.page.add_subplot(panels[0, 0]), result)
        _add_isodoses(document, result, anatomy)
        document.heading("Beams")
        document.table(*beam_listing(result))
        model = (f"Model {unit.folder.name}", f"{unit.folder.model_file}; SHA-256 {unit.fingerprint}")
        document.closing([model, *anatomy_rows(anatomy), *setting_rows(result.settings)], result.warnings)


def histogram_figure(result: OptimisedPlan) -> Figure:
    with drawing((7, 4.5)) as figure:
        _draw_histograms(figure.add_subplot(), result)
    return figure


def _draw_histograms(axes: Axes, result: OptimisedPlan) -> None:
    doses_gy = np.linspace(0, 1.02 * result.dose.values.max(), 500)
    dvhs, lines = {one.goal.roi: one.dvh for one in result.goals if one.dvh}, []
    for number, (roi, dvh) in enumerate(dvhs.items()):
        lines += axes.plot(doses_gy, dvh.percent_receiving(doses_gy), color=f"C{number}")
        for goal in (one.goal for one in result.goals if one.goal.roi is roi):
            if (share := goal.share(dvh.volume_cm3)) is not None:
                axes.plot(
                    goal.dose_gy,
                    100 * share,
                    "^" if goal.at_least else "v",
                    color=f"C{number}",
                    clip_on=False,
                )
    axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", xlim=(0, None), ylim=(0, 101))
    axes.grid()
    axes.legend(lines, [roi.name for roi in dvhs])


def _add_isodoses(document: Document, result: OptimisedPlan, anatomy: Anatomy) -> None:
    goals = [one.goal for one in result.goals]
    targets_gy = prescriptions_gy(goals)
    corners_cm, full_gy = np.vstack([roi.bounds_cm for roi in targets_gy]), max(targets_gy.values())
    box_cm = corners_cm.min(axis=0) - _ROUND_TARGET_CM, corners_cm.max(axis=0) + _ROUND_TARGET_CM
    document.heading("Isodoses, in per cent of the prescription", keep_with=0.28)
    panels, centre_cm = document.panels(0.28, 2, 3, height_ratios=[12, 1]), high_dose_centre_cm(result.dose)
    for column, view in enumerate(VIEWS):
        cut = Slice.framed(document.page.add_subplot(panels[0, column]), view, centre_cm, box_cm)
        cut.density(anatomy.patient)
        cut.isodoses(result.dose, full_gy)
        for roi in dict.fromkeys(goal.roi for goal in goals):
            cut.outline(roi, "white")
    key = document.page.add_subplot(panels[1, :])
    key.axis("off")
    key.legend(handles=isodose_legend(full_gy), loc="center", ncols=6)
