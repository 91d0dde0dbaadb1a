"""From measurements to a beam model for each algorithm, step by step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tps_cli.commissioning.closed_form import profile_dose
from tps_cli.commissioning.contamination import fit_contamination
from tps_cli.commissioning.curves import (
    REFERENCE_DEPTH_CM,
    SmoothDepthDose,
    centre_profile,
    nominal_edge_cm,
    profile_points_cm,
    smooth_depth_dose,
)
from tps_cli.commissioning.detectors import at_a_point, with_found_detectors
from tps_cli.commissioning.head_fit import TYPICAL_HEAD, fit_edge_blurs, fit_head
from tps_cli.commissioning.leaf_fit import with_fitted_leaves
from tps_cli.commissioning.off_axis import fit_in_air_ratio, fit_off_axis, inner_profiles
from tps_cli.commissioning.outputs import calibrated, with_collimator_scatter, with_leaf_outputs
from tps_cli.commissioning.pencil_kernel import derive_pencil_kernel
from tps_cli.commissioning.primary_collimator import fit_to_diagonals, with_in_air_scan
from tps_cli.commissioning.spectrum_fit import FIT_DEPTHS_CM, SpectrumFit, SpectrumFitter, starting_shape
from tps_cli.commissioning.tank import axis_dose_gy, fitting_settings, tank_dose
from tps_cli.core.errors import InputError
from tps_cli.core.notices import report_progress, warn
from tps_cli.core.settings import Algorithm, PolarBins, Settings, SpectrumForm
from tps_cli.core.threads import thread_map
from tps_cli.physics.cones import POLAR_EDGES_DEG, collapse
from tps_cli.physics.measurements import FieldSize, Measurements, Profile, field_name
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, BeamModel, Corrections
from tps_cli.physics.pencil import monte_carlo_pencil
from tps_cli.physics.phantom import phantom_points

FITTED_ALGORITHMS = (Algorithm.CC, Algorithm.PB)  # those that are fitted to every scan, and reviewed
SMALL_SIDE_CM = 3.0  # narrower fields lack lateral equilibrium, and show little of the scatter
_POOR_FIT_PERCENT = 0.8
_OFF_AXIS_DEPTHS_CM = (5.0, 10.0, 20.0, 30.0)
_STEPS = 6


def commission(
    measured: Measurements,
    form: SpectrumForm = SpectrumForm.ALI_ROGERS,
    detector_cm: float = 0.6,
    polar_bins: PolarBins = PolarBins.FORWARD,
) -> BeamModel:
    """`detector_cm` is the width of the detector of those profiles that do not state their own."""
    report_progress("Commissioning", 0, _STEPS)
    model = replace(_typical_model(measured), fit={"detector_cm": detector_cm})
    curves, profiles = fitted_depth_doses(measured), fitted_profiles(measured, model)
    dmax_cm = float(np.median([curve.dmax_cm for curve in curves]))
    for step in (1, 2):  # the head and the spectrum each depend a little on the other
        model, profiles, off_axis = _with_head(model, measured, profiles, dmax_cm, check_detectors=step == 1)
        model = _with_spectrum(model, (fitter := SpectrumFitter(curves, model, form)).fit())
        report_progress("Commissioning", step, _STEPS)

    # The spectrum's last fit and the contamination's rest on the real engine.
    model = _with_cones(model, POLAR_EDGES_DEG[polar_bins])
    fitter.adopt(model.spectrum, _photons_gy(model, curves, build_up=False))
    model = _with_cones(_with_spectrum(model, fit := fitter.fit()), POLAR_EDGES_DEG[polar_bins])
    report_progress("Commissioning", 3, _STEPS)
    contamination_gy = fit_contamination(curves, _photons_gy(model, curves, build_up=True), model)
    closed_form = model  # with the kernel that `off_axis` was fitted for
    model = replace(model, contamination_gy=contamination_gy, pencil_gy=derive_pencil_kernel(curves, model))

    inner = inner_profiles(profiles, model.sad_cm, dmax_cm)
    fields_cm = sorted({curve.scan.field_cm for curve in curves})
    by_jaws = [factor for factor in measured.output_factors if not factor.leaves]
    for step, algorithm in enumerate(FITTED_ALGORITHMS, 4):
        report_progress("Commissioning", step, _STEPS)
        table = off_axis * _engine_off_axis(model, algorithm, closed_form, inner)
        model = model.corrected(algorithm, off_axis=np.clip(table, 0.6, 1.4))
        model = with_collimator_scatter(model, algorithm, by_jaws, fields_cm)
        model = calibrated(model, algorithm, measured.calibration)
    model = with_fitted_leaves(model, measured, profiles)
    for algorithm in FITTED_ALGORITHMS:
        model = with_leaf_outputs(model, algorithm, measured.output_factors)
    report_progress("Commissioning", _STEPS, _STEPS)
    return replace(
        model,
        is_ideal=False,
        measured_sides_cm=_measured_sides_cm(measured, fields_cm),
        caveats=_caveats(measured, curves, bool(inner), fit),
        fit=model.fit | {"spectrum": fit.describe(), "detectors_cm": _detectors_cm(profiles)},
    )


def fitted_depth_doses(measured: Measurements) -> list[SmoothDepthDose]:
    """The depth doses that the model answers for, smallest field first."""
    scans = sorted(
        measured.depth_doses, key=lambda scan: (np.prod(scan.field_cm), scan.field_cm, scan.ssd_cm)
    )
    if all(min(scan.field_cm) < SMALL_SIDE_CM for scan in scans):
        raise InputError(
            f"every depth dose is of a field under {SMALL_SIDE_CM:g} cm", "Add larger fields.", file="pdd.csv"
        )
    if any(scan.detector_cm and min(scan.field_cm) < SMALL_SIDE_CM for scan in scans):
        typical = _typical_model(measured)
        scans = [at_a_point(scan, typical) for scan in scans]
    return [smooth_depth_dose(scan) for scan in scans]


def fitted_profiles(measured: Measurements, model: BeamModel) -> list[Profile]:
    """The profiles that the model answers for: centred, normalised, and with the detectors that it took."""
    profiles, found_cm = [], model.fit.get("detectors_cm", {})
    for scan in sorted(
        measured.profiles,
        key=lambda p: (np.prod(p.field_cm), field_name(p.field), p.ssd_cm, p.axis, p.depth_cm),
    ):
        if not scan.position_cm[0] - 0.3 <= 0 <= scan.position_cm[-1] + 0.3:
            warn(f"Left out, off the axis: the {field_name(scan.field_cm)} profile at {scan.depth_cm:g} cm.")
            continue
        scan = with_detector(scan, model)
        scan = replace(scan, detector_cm=found_cm.get(_scan_name(scan), scan.detector_cm))
        profiles.append(centre_profile(without_dropouts(scan), measured.sad_cm))
    return profiles


def with_detector(scan: Profile, model: BeamModel) -> Profile:
    """One that states none was scanned with the detector that the model was told of."""
    return replace(scan, detector_cm=model.fit["detector_cm"]) if scan.detector_cm is None else scan


def _detectors_cm(profiles: Sequence[Profile]) -> dict[str, float | None]:
    return {_scan_name(profile): profile.detector_cm for profile in profiles}


def _scan_name(scan: Profile) -> str:
    return f"{field_name(scan.field)} {scan.axis}, SSD {scan.ssd_cm:g}, depth {scan.depth_cm:g}"


def without_dropouts(scan: Profile) -> Profile:
    """Some tanks record exact zeros at a scan's ends, when the beam is already off."""
    first, last = np.flatnonzero(scan.dose)[[0, -1]]
    live = scan.dose > 0.02 * scan.dose.max()
    kept = slice(first if live[first] else 0, last + 1 if live[last] else None)
    if scan.dose[kept].size < scan.dose.size:
        name = f"{field_name(scan.field_cm)} {scan.axis} profile at {scan.depth_cm:g} cm"
        warn(f"The {name} drops abruptly to 0 at its end; those readings are left out.")
    return replace(scan, position_cm=scan.position_cm[kept], dose=scan.dose[kept])


def _typical_model(measured: Measurements) -> BeamModel:
    model = BeamModel.ideal(starting_shape(measured.energy).spectrum(), measured.energy, measured.sad_cm)
    return replace(
        model, head=with_in_air_scan(TYPICAL_HEAD, measured.in_air) if measured.in_air else TYPICAL_HEAD
    )


def _with_head(
    model: BeamModel,
    measured: Measurements,
    profiles: list[Profile],
    dmax_cm: float,
    *,
    check_detectors: bool,
) -> tuple[BeamModel, list[Profile], np.ndarray]:
    """One round over the head's parts. It also gives the profiles, and the closed form's off-axis table."""
    inner, off_axis = inner_profiles(profiles, model.sad_cm, dmax_cm), Corrections().off_axis

    def with_collimator(model: BeamModel) -> BeamModel:
        found = fit_to_diagonals(model, inner, off_axis) or model.head.primary_collimator
        return replace(model, head=replace(model.head, primary_collimator=found))

    if not model.head.primary_collimator:
        model = with_collimator(model)
    if not measured.in_air:
        model = replace(model, head=fit_in_air_ratio(model, inner))
    off_axis = fit_off_axis(model, inner, partial(profile_dose, model), stiff=not measured.in_air)
    model = with_collimator(model)
    by_jaws = [p for p in profiles if not p.leaves], [f for f in measured.output_factors if not f.leaves]
    if not check_detectors:
        return replace(model, head=fit_head(model, *by_jaws, off_axis)), profiles, off_axis
    head, blurs_cm2 = fit_edge_blurs(model, *by_jaws, off_axis)
    head = replace(head, source_sigma_cm=model.head.source_sigma_cm)
    return replace(model, head=head), with_found_detectors(profiles, blurs_cm2), off_axis


def _with_spectrum(model: BeamModel, fit: SpectrumFit) -> BeamModel:
    """Enough for the fits in closed form. The engine needs `_with_cones` too."""
    spectrum = fit.shape.spectrum()
    return replace(model, spectrum=spectrum, pencil_gy=monte_carlo_pencil(spectrum))


def _with_cones(model: BeamModel, polar_edges_deg: tuple[float, ...]) -> BeamModel:
    near, far = collapse(model.spectrum, polar_edges_deg)
    return replace(model, near=near, far=far)


def _photons_gy(model: BeamModel, curves: Sequence[SmoothDepthDose], *, build_up: bool) -> np.ndarray:
    """Collapsed cone's dose [field, depth] on the axis, at the contamination's or the spectrum's depths."""

    def on_axis(curve: SmoothDepthDose) -> np.ndarray:
        field_cm, field, ssd_cm = curve.scan.field_cm, curve.scan.field, curve.scan.ssd_cm
        if build_up:
            settings = fitting_settings(Algorithm.CC, field_cm, 0)
            return axis_dose_gy(model, settings, field, ssd_cm, CONTAMINATION_DEPTHS_CM)
        settings = fitting_settings(Algorithm.CC, field_cm, REFERENCE_DEPTH_CM)
        return axis_dose_gy(model, settings, field, ssd_cm, np.minimum(FIT_DEPTHS_CM, curve.span_cm[1]))

    return np.array(list(thread_map(on_axis, curves)))


def _engine_off_axis(
    model: BeamModel, algorithm: str, closed_form: BeamModel, inner: Sequence[Profile]
) -> np.ndarray:
    """The closed form over the engine in the widest field, whose scans' noise thus stays out of it."""
    if not inner:
        return Corrections().off_axis
    widest = max(inner, key=lambda p: nominal_edge_cm(p, model.sad_cm) / (p.ssd_cm + p.depth_cm))
    dose = tank_dose(model, Settings(algorithm), widest.field_cm, widest.ssd_cm, _OFF_AXIS_DEPTHS_CM[-1])
    scans = []
    for depth_cm in _OFF_AXIS_DEPTHS_CM:
        scan = replace(widest, depth_cm=depth_cm)
        position_cm = np.arange(0, nominal_edge_cm(scan, model.sad_cm), 0.5)
        scans.append(
            replace(scan, position_cm=position_cm, dose=profile_dose(closed_form, scan, position_cm))
        )

    def computed(scan: Profile, position_cm: np.ndarray) -> np.ndarray:
        return dose(phantom_points(*profile_points_cm(scan, position_cm), scan.depth_cm))

    return fit_off_axis(model, scans, computed, stiff=True, measured=False)


def _measured_sides_cm(measured: Measurements, fields_cm: Sequence[FieldSize]) -> np.ndarray:
    """The range that both the depth doses and the output factors cover."""
    sides_cm = [
        fields_cm,
        [factor.field_cm for factor in measured.output_factors if not factor.leaves] or fields_cm,
    ]
    return np.array(
        [max(np.min(sides) for sides in sides_cm), min(np.max(sides) for sides in sides_cm)], float
    )


def _caveats(
    measured: Measurements, curves: Sequence[SmoothDepthDose], has_wide_profiles: bool, fit: SpectrumFit
) -> tuple[str, ...]:
    caveats = []
    if all(factor.leaves for factor in measured.output_factors):
        caveats.append(
            "The beam has no output_factors.csv, so Sc = 1: "
            "the output of other field sizes is off by several per cent."
        )
    if not measured.profiles:
        shape = "follows in_air.csv" if measured.in_air else "is taken as flat"
        caveats.append(f"The beam has no profiles.csv, so it {shape}, with a typical penumbra and leakage.")
    elif not has_wide_profiles and measured.in_air is None:
        caveats.append("No profile is of a large field at dmax or deeper, so the beam is taken as flat.")
    if (shallowest_cm := float(np.median([curve.span_cm[0] for curve in curves]))) > 0.6:
        caveats.append(
            f"The depth doses start at {shallowest_cm:g} cm, so the build-up above that is the kernels' own."
        )
    if fit.rms_percent > _POOR_FIT_PERCENT:
        caveats.append(
            f"No {measured.energy} spectrum fits the depth doses well ({fit.rms_percent:.1f}% rms). "
            "Check their energy, field sizes and SSD with `tps compare-poly-ca`."
        )
    return tuple(caveats)
