"""A beam model and its agreement with the measurements, as plain values and as rows of text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tps_cli.commissioning.agreement import DepthDoseAgreement, OutputAgreement, ProfileAgreement
from tps_cli.commissioning.commission import FITTED_ALGORITHMS
from tps_cli.commissioning.review import (
    BUILD_UP_CRITERIA,
    CALIBRATION_PERCENT,
    HIGH_DOSE_PERCENT,
    PENUMBRA_MM,
    TAIL_PERCENT,
    Review,
)
from tps_cli.core.accessories import ORIENTATIONS_DEG
from tps_cli.core.machine import DLG_MM_PER_OFFSET_CM, LeafSettings
from tps_cli.physics.head import EXTRA_FOCAL_SIGMAS_CM, TABLE_TANGENTS
from tps_cli.physics.measurements import LeafField, TankField, field_name, opening_cm
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, CONTAMINATION_SIGMAS_CM, BeamModel, Corrections

Rows = tuple[Sequence[str], list[list[str]]]  # headings and rows
_TOES = {degrees: name for name, degrees in ORIENTATIONS_DEG.items()}


def verdict_text(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def figure_text(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def _corrections(model: BeamModel) -> dict[str, Corrections]:
    """An ideal source stores none, and reports the neutral ones."""
    return {str(name): model.corrections(name) for name in model.by_algorithm or FITTED_ALGORITHMS}


def model_record(model: BeamModel) -> dict[str, Any]:
    head, spectrum = model.head, model.spectrum
    order = spectrum.energy_mev.argsort()
    return {
        "energy": model.energy.folder_name,
        "sad_cm": model.sad_cm,
        "spectrum": {
            **model.fit.get("spectrum", {}),
            "mean_energy_mev": spectrum.mean_energy_mev,
            "energy_mev": spectrum.energy_mev[order].tolist(),
            "photons": spectrum.photons[order].tolist(),
        },
        "head": {
            "source_sigma_cm": head.source_sigma_cm.tolist(),
            "jaw_transmission": head.jaw_transmission,
            "edge_sides_cm": head.edge_sides_cm.tolist(),
            "edge_offsets_cm": head.edge_offsets_cm.tolist(),
            "extra_focal_sigmas_cm": EXTRA_FOCAL_SIGMAS_CM.tolist(),
            "extra_focal_weights": head.extra_focal_weights.tolist(),
            "extra_focal_spreads": head.extra_focal_spreads.tolist(),
            "extra_focal_aspect": head.extra_focal_aspect,
            "primary_collimator": head.primary_collimator and vars(head.primary_collimator),
            "tangent": TABLE_TANGENTS.tolist(),
            "off_centre_ratio": head.off_centre_ratio.tolist(),
        },
        "leaves": _leaves_record(model),
        "wedges": {
            name: {"position_cm": wedge.position_cm.tolist(), "lead_cm": wedge.thickness_cm.tolist()}
            for name, wedge in model.wedges.items()
        },
        "cones": {name: vars(cone) for name, cone in model.cones.items()},
        "contamination": {
            "sigmas_cm": CONTAMINATION_SIGMAS_CM.tolist(),
            "depth_cm": CONTAMINATION_DEPTHS_CM.tolist(),
            "gy_per_mu": (model.cc.calibration_constant * model.contamination_gy).tolist(),
        },
        "calibration_constant": {name: own.calibration_constant for name, own in _corrections(model).items()},
        "scatter_factors": [
            {
                "algorithm": str(algorithm),
                "field_cm": field_cm,
                "sp": sp,
                "sc": own.collimator_scatter(field_cm),
            }
            for algorithm, own in model.by_algorithm.items()
            for field_cm, sp in zip(own.output_fields_cm.tolist(), own.sp.tolist(), strict=True)
        ],
    }


def _leaves_record(model: BeamModel) -> dict[str, float]:
    """The fitted values, under their names in machine.toml."""
    record = model.leaves.given | {key: value for key, value in model.fit.items() if key.startswith("sweep")}
    if "leaf_end_offset_cm" in record:
        record["dlg_mm"] = DLG_MM_PER_OFFSET_CM * record["leaf_end_offset_cm"]
    return record


def model_rows(model: BeamModel) -> Rows:
    head, fit = model.head, model.fit.get("spectrum", {})
    parameters = ", ".join(f"{name} {value:.4g}" for name, value in fit.get("parameters", {}).items())
    rows = [
        ["beam", f"{model.energy}, SAD {model.sad_cm:g} cm"],
        ["spectrum", f"{fit.get('form', 'table')}: {parameters or fit.get('file', '')}"],
        ["mean photon energy", f"{model.spectrum.mean_energy_mev:.3f} MeV"],
    ]
    if "rms_percent" in fit:
        (x_mm, y_mm), (dx_cm, dy_cm) = 10 * head.source_sigma_cm, head.edge_offset_cm((10, 10))
        halo = zip(head.extra_focal_weights, EXTRA_FOCAL_SIGMAS_CM, strict=True)
        rows += [
            ["spectrum's fit", f"{fit['rms_percent']:.2f}% rms beyond {fit['contamination_depth_cm']:g} cm"],
            [
                "source blur (sigma)",
                f"X {x_mm:.2f} mm, Y {y_mm:.2f} mm, scanned with {detectors_text(model)}",
            ],
            ["edge offset at 10x10", f"X {10 * dx_cm:+.2f} mm, Y {10 * dy_cm:+.2f} mm"],
            ["jaw transmission", f"{head.jaw_transmission:.2%}"],
            [
                "extra-focal scatter",
                ", ".join(f"{weight:.1%} at sigma {sigma:g} cm" for weight, sigma in halo),
            ],
            [
                "calibration constant",
                ", ".join(
                    f"{a.upper()} {own.calibration_constant:.5g}" for a, own in model.by_algorithm.items()
                ),
            ],
        ]
    if collimator := head.primary_collimator:
        rows.append(
            ["primary collimator", f"clips at a radius of {model.sad_cm * collimator.tangent:.1f} cm"]
        )
    if fitted := model.leaves.given:
        rows.append(["fitted leaves", ", ".join(LeafSettings.text(*pair) for pair in fitted.items())])
    if (worst := model.fit.get("sweeping_gaps_worst_percent")) is not None:
        rows.append(["sweeping gaps' fit", f"every reading within {worst:.2f}%"])
    for name, wedge in model.wedges.items():
        lead_cm = np.interp(0, wedge.position_cm, wedge.thickness_cm)
        scanned = f"scanned as {_TOES[wedge.scanned_deg]}, up to {2 * wedge.reach_cm:g} cm wide"
        rows.append([f"wedge {name}", f"{lead_cm:.2f} cm of lead on the axis, {scanned}"])
    for name, cone in model.cones.items():
        rows.append(
            [
                f"cone {name}",
                f"{20 * cone.radius_cm:.2f} mm wide, blurred by a sigma of {10 * cone.sigma_cm:.2f} mm",
            ]
        )
    return ("", ""), rows


def detectors_text(model: BeamModel) -> str:
    widths_cm = model.fit.get("detectors_cm", {}).values() or [model.fit["detector_cm"]]
    ends = dict.fromkeys(f"{round(10 * extreme(widths_cm), 1):g}" for extreme in (min, max))
    return f"{' to '.join(ends)} mm"


def _field_record(field: TankField) -> dict[str, Any]:
    if isinstance(field, LeafField):
        return {"field": field_name(field), "field_cm": list(field.size_cm), "jaws_cm": list(field.jaws_cm)}
    return {
        "field": field_name(field),
        "field_cm": list(opening_cm(field)),
        "jaws_cm": list(opening_cm(field)),
    }


def scatter_rows(model: BeamModel) -> Rows:
    """Sp and Sc of each algorithm that lists them. They all list the same fields."""
    listed = {name: own for name, own in model.by_algorithm.items() if own.sp.size}
    fields_cm = [(x, y) for own in list(listed.values())[:1] for x, y in own.output_fields_cm.tolist()]
    rows = [
        [field_name(field_cm)]
        + [f"{v:.4f}" for own in listed.values() for v in (own.sp[n], own.collimator_scatter(field_cm))]
        for n, field_cm in enumerate(fields_cm)
    ]
    return ("field (cm)", *(f"{s}, {name.upper()}" for name in listed for s in ("Sp", "Sc"))), rows


def depth_dose_record(agreement: DepthDoseAgreement, tolerance_percent: float) -> dict[str, Any]:
    scan = agreement.curve.scan
    return {
        **_field_record(scan.field),
        "ssd_cm": scan.ssd_cm,
        "algorithm": str(agreement.algorithm),
        "dmax_cm": agreement.curve.dmax_cm,
        "p95_percent": agreement.p95_percent,
        "worst_percent": agreement.worst_percent,
        "build_up_gamma": agreement.build_up_gamma(),
        "passed": agreement.p95_percent <= tolerance_percent,
    }


def depth_dose_rows(agreements: Sequence[DepthDoseAgreement], tolerance_percent: float) -> Rows:
    records = [depth_dose_record(agreement, tolerance_percent) for agreement in agreements]
    rows = [
        [r["field"], f"{r['ssd_cm']:g}", r["algorithm"].upper()]
        + [figure_text(r[key]) for key in ("dmax_cm", "p95_percent", "worst_percent", "build_up_gamma")]
        + [verdict_text(r["passed"])]
        for r in records
    ]
    return (
        "field (cm)",
        "SSD",
        "by",
        "dmax (cm)",
        "95% within (%)",
        "worst (%)",
        "build-up γ",
        "verdict",
    ), rows


def profile_record(agreement: ProfileAgreement) -> dict[str, Any]:
    profile = agreement.profile
    figures = {
        "inner_percent": agreement.inner_percent,
        "edge_mm": agreement.edge_mm,
        "tail_percent": agreement.tail_percent,
    }
    limits = zip(figures.values(), (HIGH_DOSE_PERCENT, PENUMBRA_MM, TAIL_PERCENT), strict=True)
    return {
        **_field_record(profile.field),
        "ssd_cm": profile.ssd_cm,
        "depth_cm": profile.depth_cm,
        "axis": profile.axis,
        "detector_mm": 10 * (profile.detector_cm or 0),
        "algorithm": str(agreement.algorithm),
        **figures,
        "passed": all(value is None or value <= limit for value, limit in limits),
    }


def output_record(agreement: OutputAgreement, tolerance_percent: float) -> dict[str, Any]:
    difference = agreement.difference_percent
    return {
        **_field_record(agreement.field),
        "algorithm": str(agreement.algorithm),
        "measured": agreement.measured,
        "computed": agreement.computed,
        "difference_percent": difference,
        "passed": abs(difference) <= tolerance_percent,
    }


def output_rows(records: Sequence[Mapping[str, Any]]) -> Rows:
    rows = [
        [r["field"], r["algorithm"].upper(), f"{r['measured']:.4f}", f"{r['computed']:.4f}"]
        + [f"{r['difference_percent']:+.2f}", verdict_text(r["passed"])]
        for r in records
    ]
    return ("field (cm)", "by", "measured", "computed", "difference (%)", "verdict"), rows


def verdict_line(review: Review) -> str:
    failed = sorted({region.name for region in review.regions if region.failures})
    return f"FAIL: {'; '.join(failed)}" if failed else "Pass: every region is within tolerance"


def region_rows(review: Review) -> Rows:
    rows = [
        [
            region.name,
            region.algorithm.upper(),
            f"{region.worst:.2f}",
            f"{region.limit:g} {region.unit}",
            f"{len(region.values) - region.failures} of {len(region.values)}",
            verdict_text(not region.failures),
        ]
        for region in review.regions
    ]
    return ("region", "by", "worst", "limit", "within it", "verdict"), rows


def review_record(review: Review) -> dict[str, Any]:
    def depth_dose(agreement: DepthDoseAgreement) -> dict[str, Any]:
        gamma = agreement.build_up_gamma(*BUILD_UP_CRITERIA)
        passed = agreement.worst_percent <= HIGH_DOSE_PERCENT and (gamma is None or gamma <= 1)
        return {**depth_dose_record(agreement, HIGH_DOSE_PERCENT), "build_up_gamma": gamma, "passed": passed}

    return {
        "passed": review.passed,
        "regions": [
            {"region": r.name, "algorithm": str(r.algorithm), "unit": r.unit, "limit": r.limit}
            | {"worst": r.worst, "count": len(r.values), "passed": not r.failures}
            for r in review.regions
        ],
        "calibration": [output_record(agreement, CALIBRATION_PERCENT) for agreement in review.calibrations],
        "depth_doses": [depth_dose(agreement) for agreement in review.depth_doses],
        "profiles": [profile_record(agreement) for agreement in review.profiles],
        "output_factors": [output_record(agreement, HIGH_DOSE_PERCENT) for agreement in review.outputs],
        "sweeping_gaps": [output_record(agreement, HIGH_DOSE_PERCENT) for agreement in review.sweeping_gaps],
        "factors": [output_record(agreement, HIGH_DOSE_PERCENT) for agreement in review.factors],
        "accessories": {name: review_record(own) for name, own in review.accessories.items()},
    }
