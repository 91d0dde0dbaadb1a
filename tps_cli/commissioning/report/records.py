"""A beam model and its agreement with the measurements, as plain values and as rows of text."""

from collections.abc import Sequence
from typing import Any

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
from tps_cli.physics.head import EXTRA_FOCAL_SIGMAS_CM, TABLE_TANGENTS
from tps_cli.physics.measurements import field_name
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, CONTAMINATION_SIGMAS_CM, BeamModel, Corrections

Rows = tuple[Sequence[str], list[list[str]]]  # headings and rows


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
            "tangent": TABLE_TANGENTS.tolist(),
            "off_centre_ratio": head.off_centre_ratio.tolist(),
        },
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
                f"X {x_mm:.2f} mm, Y {y_mm:.2f} mm, scanned with {10 * model.fit['detector_cm']:g} mm",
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
    return ("", ""), rows


def scatter_rows(model: BeamModel) -> Rows:
    """Sp and Sc of each algorithm that lists them. They all list the same fields."""
    listed = {name: own for name, own in model.by_algorithm.items() if own.sp.size}
    fields_cm = next((own.output_fields_cm.tolist() for own in listed.values()), [])
    rows = [
        [field_name(field_cm)]
        + [f"{v:.4f}" for own in listed.values() for v in (own.sp[n], own.collimator_scatter(field_cm))]
        for n, field_cm in enumerate(fields_cm)
    ]
    return ("field (cm)", *(f"{s}, {name.upper()}" for name in listed for s in ("Sp", "Sc"))), rows


def depth_dose_record(agreement: DepthDoseAgreement, tolerance_percent: float) -> dict[str, Any]:
    scan = agreement.curve.scan
    return {
        "field_cm": list(scan.field_cm),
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
        [field_name(r["field_cm"]), f"{r['ssd_cm']:g}", r["algorithm"].upper()]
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
        "field_cm": list(profile.field_cm),
        "ssd_cm": profile.ssd_cm,
        "depth_cm": profile.depth_cm,
        "axis": profile.axis,
        "algorithm": str(agreement.algorithm),
        **figures,
        "passed": all(value is None or value <= limit for value, limit in limits),
    }


def output_record(agreement: OutputAgreement, tolerance_percent: float) -> dict[str, Any]:
    difference = agreement.difference_percent
    return {
        **vars(agreement),
        "difference_percent": difference,
        "passed": abs(difference) <= tolerance_percent,
    }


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
    }
