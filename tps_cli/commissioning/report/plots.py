"""The plots of a beam model, and of its curves against the measured ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from tps_cli.commissioning.agreement import DepthDoseAgreement, ProfileAgreement
from tps_cli.physics.head import TABLE_TANGENTS
from tps_cli.physics.measurements import equivalent_square_cm, field_name
from tps_cli.physics.model import (
    CONTAMINATION_DEPTHS_CM,
    CONTAMINATION_SIGMAS_CM,
    OFF_AXIS_DEPTHS_CM,
    BeamModel,
)
from tps_cli.physics.pencil import within_radius
from tps_cli.physics.spectrum import ANNIHILATION_MEV
from tps_cli.reports.pages import MUTED_COLOUR, PASS_COLOUR, Document


class _Style(NamedTuple):
    colour: str
    line: str
    marker: str


_STYLES = {"cc": _Style("#1f5fa8", "-", "o"), "pb": _Style("#e08214", "--", "x")}
_OTHER_STYLE = _Style("#7b3294", ":", "+")
_PROFILE_OFFSET = 15  # per cent between one depth's curves and the next's


def _draw_computed(axes: Axes, x: np.ndarray, y: np.ndarray, algorithm: str, label: bool = True) -> None:
    style = _STYLES.get(algorithm, _OTHER_STYLE)
    axes.plot(x, y, style.line, color=style.colour, lw=0.9, label=algorithm.upper() if label else None)


def _draw_measured(axes: Axes, x: np.ndarray, y: np.ndarray, label: bool = True) -> None:
    size = 2.2 if x.size > 150 else 3.5
    axes.plot(
        x,
        y,
        ".",
        color=MUTED_COLOUR,
        ms=size,
        zorder=1,
        alpha=0.35 if x.size > 150 else 1,
        label="measured" if label else None,
    )


def draw_depth_dose(
    document: Document, agreements: Sequence[DepthDoseAgreement], tolerance_percent: float
) -> None:
    """One field: the whole curve above its difference, and the build-up enlarged beside them."""
    curve = agreements[0].curve
    scan, panels = (
        curve.scan,
        document.panels(0.285, 2, 2, width_ratios=(2.3, 1), height_ratios=(2, 1), hspace=0.12, wspace=0.17),
    )
    for column, deepest_cm in enumerate((curve.span_cm[1], 2 * curve.dmax_cm + 0.5)):
        dose = document.page.add_subplot(panels[0, column])
        difference = document.page.add_subplot(panels[1, column], sharex=dose)
        shown = scan.depth_cm <= deepest_cm
        _draw_measured(dose, scan.depth_cm[shown], scan.dose[shown])
        for agreement in agreements:
            near = agreement.depth_cm <= deepest_cm
            _draw_computed(dose, agreement.depth_cm[near], agreement.computed[near], agreement.algorithm)
            judged = shown & (scan.depth_cm >= (0.5 if column else curve.dmax_cm))
            _draw_computed(
                difference, scan.depth_cm[judged], agreement.difference[judged], agreement.algorithm
            )
        difference.fill_between(
            [curve.dmax_cm, deepest_cm],
            -tolerance_percent,
            tolerance_percent,
            color=PASS_COLOUR,
            alpha=0.1,
            lw=0,
        )
        difference.set(xlabel="depth (cm)", xlim=(0, deepest_cm))
        dose.tick_params(labelbottom=False)
        for axes in (dose, difference):
            axes.grid()
        if column:
            dose.set_title("build-up")
        else:
            dose.set_title(f"{field_name(scan.field)} cm, SSD {scan.ssd_cm:g} cm", loc="left", weight="bold")
            dose.set_ylabel("dose (%)")
            difference.set_ylabel("difference (%)")
            dose.legend(markerscale=2)


def draw_profiles(
    document: Document, agreements: Sequence[ProfileAgreement], tolerance_percent: float
) -> None:
    """One field along one axis, at all its depths."""
    first, panels = agreements[0].profile, document.panels(0.42, 2, height_ratios=(2.6, 1), hspace=0.08)
    dose = document.page.add_subplot(panels[0])
    difference = document.page.add_subplot(panels[1], sharex=dose)
    depths_cm = sorted({agreement.profile.depth_cm for agreement in agreements})
    for agreement in agreements:
        profile, rank = agreement.profile, depths_cm.index(agreement.profile.depth_cm)
        raised = _PROFILE_OFFSET * (len(depths_cm) - 1 - rank)
        if agreement.algorithm == agreements[0].algorithm:
            _draw_measured(dose, profile.position_cm, profile.dose + raised, label=not rank)
            dose.text(0, 103 + raised, f"{profile.depth_cm:g} cm", ha="center", size=6.5)
        _draw_computed(
            dose, profile.position_cm, agreement.computed + raised, agreement.algorithm, label=not rank
        )
        difference.plot(
            profile.position_cm,
            agreement.computed - profile.dose,
            color=_STYLES.get(agreement.algorithm, _OTHER_STYLE).colour,
            lw=0.4,
        )
    title = f"{field_name(first.field)} cm, SSD {first.ssd_cm:g} cm, along {first.axis}"
    dose.set_title(title, loc="left", weight="bold")
    dose.set_ylabel(f"dose (%), +{_PROFILE_OFFSET} per shallower depth")
    dose.tick_params(labelbottom=False)
    dose.legend(loc="lower center", ncols=3, markerscale=2)
    difference.axhspan(-tolerance_percent, tolerance_percent, color=PASS_COLOUR, alpha=0.1, lw=0)
    difference.set(xlabel="position (cm)", ylabel="difference (%)", ylim=(-6, 6))
    for axes in (dose, difference):
        axes.grid()


def draw_model(document: Document, model: BeamModel) -> None:
    panels = document.panels(0.72, 3, 2)
    spectrum, contamination, sp, sc, ratio, off_axis = (
        document.page.add_subplot(panels[n]) for n in range(6)
    )

    continuous = model.spectrum.energy_mev != ANNIHILATION_MEV
    energy_mev = model.spectrum.energy_mev[continuous]
    per_mev = model.spectrum.energy_fluence[continuous] / np.gradient(energy_mev)
    spectrum.plot(energy_mev, per_mev / per_mev.max())
    spectrum.set(
        title="Spectrum on the axis", xlabel="energy (MeV)", ylabel="energy fluence per MeV (relative)"
    )

    for side_cm in (4, 10, 20, 40):
        shares = np.append(1, within_radius(np.array(side_cm / np.sqrt(np.pi)), CONTAMINATION_SIGMAS_CM[1:]))
        cgy = 100 * model.cc.calibration_constant * shares @ model.contamination_gy
        contamination.plot(CONTAMINATION_DEPTHS_CM, cgy, label=f"{side_cm}x{side_cm}")
    contamination.set(title="Contamination (CC)", xlabel="depth (cm)", ylabel="cGy/MU at the isocentre")

    for algorithm, own in model.by_algorithm.items():
        colour, _, marker = _STYLES.get(algorithm, _OTHER_STYLE)
        sides_cm = [equivalent_square_cm(field_cm) for field_cm in own.output_fields_cm]
        for axes, values in ((sp, own.sp), (sc, list(map(own.collimator_scatter, own.output_fields_cm)))):
            axes.plot(sides_cm, values, marker, ms=3, color=colour, label=algorithm.upper())
    sp.set(title="Phantom scatter Sp", xlabel="equivalent square (cm)")
    sc.set(title="Collimator scatter Sc", xlabel="equivalent square (cm)")

    radius_cm = model.sad_cm * TABLE_TANGENTS
    ratio.plot(radius_cm, model.head.off_centre_ratio)
    if collimator := model.head.primary_collimator:
        ratio.axvline(
            model.sad_cm * collimator.tangent, color=MUTED_COLOUR, ls=":", label="primary collimator"
        )
        ratio.legend()
    ratio.set(title="Off-centre ratio in air", xlabel="radius at the isocentre (cm)")
    for column in (2, 4, 8, 12):
        off_axis.plot(
            radius_cm, model.cc.off_axis[:, column], label=f"{OFF_AXIS_DEPTHS_CM[column]:g} cm deep"
        )
    off_axis.set(title="Off-axis correction (CC)", xlabel="radius at the isocentre (cm)")
    for axes in (spectrum, contamination, sp, sc, ratio, off_axis):
        axes.grid()
    for axes in (contamination, off_axis) + (sp, sc) * bool(model.by_algorithm):
        axes.legend()
