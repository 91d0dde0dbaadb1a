"""From measurements to a beam model for each algorithm, step by step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from tps_cli.commissioning.contamination import fit_contamination
from tps_cli.commissioning.curves import (
    REFERENCE_DEPTH_CM,
    SmoothDepthDose,
    centre_profile,
    profile_points_cm,
    smooth_depth_dose,
)
from tps_cli.commissioning.head_fit import TYPICAL_HEAD, fit_edges_and_tails, fit_off_centre_ratio
from tps_cli.commissioning.off_axis import fit_off_axis, widest_profiles
from tps_cli.commissioning.outputs import calibrated, with_collimator_scatter
from tps_cli.commissioning.pencil_kernel import derive_pencil_kernel
from tps_cli.commissioning.spectrum_fit import FIT_DEPTHS_CM, SpectrumFit, SpectrumFitter, starting_shape
from tps_cli.commissioning.tank import axis_dose_gy, fitting_settings, tank_dose
from tps_cli.core.errors import InputError
from tps_cli.core.notices import report_progress, warn
from tps_cli.core.settings import Algorithm, PolarBins, Settings, SpectrumForm
from tps_cli.core.threads import thread_map
from tps_cli.engines.convolution.cpu.sampling import sample_points
from tps_cli.engines.convolution.matrix import MatrixDose
from tps_cli.physics.cones import POLAR_EDGES_DEG, collapse
from tps_cli.physics.head import TABLE_TANGENTS
from tps_cli.physics.measurements import FieldSize, InAirRatio, Measurements, Profile, field_name
from tps_cli.physics.model import CONTAMINATION_DEPTHS_CM, BeamModel
from tps_cli.physics.pencil import monte_carlo_pencil
from tps_cli.physics.phantom import phantom_points

FITTED_ALGORITHMS = (Algorithm.CC, Algorithm.PB)  # those that are fitted to every scan, and reviewed
SMALLEST_SIDE_CM = 3.0  # below it, the detector and the source's occlusion spoil a scan
_POOR_FIT_PERCENT = 0.8
_SHALLOW_TANK_CM = 24.0  # enough backscatter for the first 10 cm
_STEPS = 6


def commission(
    measured: Measurements,
    form: SpectrumForm = SpectrumForm.ALI_ROGERS,
    detector_cm: float = 0.6,
    polar_bins: PolarBins = PolarBins.FORWARD,
) -> BeamModel:
    polar_edges_deg = POLAR_EDGES_DEG[polar_bins]
    curves, profiles = fitted_depth_doses(measured), fitted_profiles(measured)
    widest = widest_profiles(profiles, measured.sad_cm, min(curve.dmax_cm for curve in curves))

    report_progress("Commissioning", 0, _STEPS)
    model = BeamModel.ideal(starting_shape(measured.energy).spectrum(), measured.energy, measured.sad_cm)
    model = replace(model, head=replace(TYPICAL_HEAD, off_centre_ratio=_in_air_table(measured.in_air)))
    for step in (1, 2):  # the head and the spectrum each depend a little on the other
        head, off_axis = fit_off_centre_ratio(
            model, widest, detector_cm, measured_in_air=measured.in_air is not None
        )
        head = fit_edges_and_tails(
            replace(model, head=head), profiles, measured.output_factors, off_axis, detector_cm
        )
        fitter = SpectrumFitter(curves, model := replace(model, head=head), form)
        model = _with_spectrum(model, fitter.fit())
        report_progress("Commissioning", step, _STEPS)

    # The spectrum's last fit and the contamination's rest on the real engine.
    model = _with_cones(model, polar_edges_deg)
    fitter.adopt(model.spectrum, _photons_gy(model, curves, build_up=False))
    model = _with_cones(_with_spectrum(model, fit := fitter.fit()), polar_edges_deg)
    report_progress("Commissioning", 3, _STEPS)
    contamination_gy = fit_contamination(curves, _photons_gy(model, curves, build_up=True), model)
    model = replace(model, contamination_gy=contamination_gy, pencil_gy=derive_pencil_kernel(curves, model))

    fields_cm = sorted({curve.scan.field_cm for curve in curves})
    for step, algorithm in enumerate(FITTED_ALGORITHMS, 4):
        report_progress("Commissioning", step, _STEPS)
        model = model.corrected(algorithm, off_axis=_off_axis_correction(model, algorithm, widest))
        model = with_collimator_scatter(model, algorithm, measured.output_factors, fields_cm)
        model = calibrated(model, algorithm, measured.calibration)
    report_progress("Commissioning", _STEPS, _STEPS)
    return replace(
        model,
        is_ideal=False,
        measured_sides_cm=_measured_sides_cm(measured, fields_cm),
        caveats=_caveats(measured, curves, bool(widest), fit),
        fit={"spectrum": fit.describe(), "detector_cm": detector_cm},
    )


def fitted_depth_doses(measured: Measurements) -> list[SmoothDepthDose]:
    """The depth doses that the model answers for, smallest field first."""
    scans = sorted(
        measured.depth_doses, key=lambda scan: (np.prod(scan.field_cm), scan.field_cm, scan.ssd_cm)
    )
    if small := [field_name(scan.field_cm) for scan in scans if min(scan.field_cm) < SMALLEST_SIDE_CM]:
        if len(small) == len(scans):
            raise InputError(
                f"every depth dose is of a field under {SMALLEST_SIDE_CM:g} cm",
                "Add larger fields.",
                file="pdd.csv",
            )
        warn(f"Depth doses of fields under {SMALLEST_SIDE_CM:g} cm are left out: {', '.join(small)}.")
    return [smooth_depth_dose(scan) for scan in scans if min(scan.field_cm) >= SMALLEST_SIDE_CM]


def fitted_profiles(measured: Measurements) -> list[Profile]:
    """The profiles that the model answers for, centred and normalised."""
    profiles = []
    for scan in sorted(
        measured.profiles, key=lambda p: (np.prod(p.field_cm), p.field_cm, p.ssd_cm, p.axis, p.depth_cm)
    ):
        if not scan.position_cm[0] - 0.3 <= 0 <= scan.position_cm[-1] + 0.3:
            warn(f"Left out, off the axis: the {field_name(scan.field_cm)} profile at {scan.depth_cm:g} cm.")
        elif min(scan.field_cm) >= SMALLEST_SIDE_CM:
            profiles.append(centre_profile(_without_dropouts(scan), measured.sad_cm))
    return profiles


def _without_dropouts(scan: Profile) -> Profile:
    """Some tanks record exact zeros at a scan's ends, when the beam is already off."""
    first, last = np.flatnonzero(scan.dose)[[0, -1]]
    live = scan.dose > 0.02 * scan.dose.max()
    kept = slice(first if live[first] else 0, last + 1 if live[last] else None)
    if scan.dose[kept].size < scan.dose.size:
        name = f"{field_name(scan.field_cm)} {scan.axis} profile at {scan.depth_cm:g} cm"
        warn(f"The {name} drops abruptly to 0 at its end; those readings are left out.")
    return replace(scan, position_cm=scan.position_cm[kept], dose=scan.dose[kept])


def _in_air_table(in_air: InAirRatio | None) -> np.ndarray:
    if in_air is None:
        return np.ones(TABLE_TANGENTS.size)
    return np.interp(TABLE_TANGENTS, in_air.tangent, in_air.ratio)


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
        field_cm, ssd_cm = curve.scan.field_cm, curve.scan.ssd_cm
        if build_up:
            settings = fitting_settings(Algorithm.CC, field_cm, 0)
            return axis_dose_gy(model, settings, field_cm, ssd_cm, CONTAMINATION_DEPTHS_CM, _SHALLOW_TANK_CM)
        settings = fitting_settings(Algorithm.CC, field_cm, REFERENCE_DEPTH_CM)
        return axis_dose_gy(model, settings, field_cm, ssd_cm, np.minimum(FIT_DEPTHS_CM, curve.span_cm[1]))

    return np.array(list(thread_map(on_axis, curves)))


def _off_axis_correction(model: BeamModel, algorithm: str, widest: Sequence[Profile]) -> np.ndarray:
    deepest_cm = max((profile.depth_cm for profile in widest), default=0.0)

    @cache
    def dose_of(field_cm: FieldSize, ssd_cm: float) -> MatrixDose:
        return tank_dose(model, Settings(algorithm), field_cm, ssd_cm, deepest_cm)

    def computed(profile: Profile, position_cm: np.ndarray) -> np.ndarray:
        points_cm = phantom_points(*profile_points_cm(profile, position_cm), profile.depth_cm)
        return sample_points(dose_of(profile.field_cm, profile.ssd_cm), points_cm)

    return np.clip(fit_off_axis(widest, computed, model.sad_cm), 0.7, 1.3)


def _measured_sides_cm(measured: Measurements, fields_cm: Sequence[FieldSize]) -> np.ndarray:
    """The range that both the depth doses and the output factors cover."""
    sides_cm = [fields_cm, [factor.field_cm for factor in measured.output_factors] or fields_cm]
    return np.array(
        [max(np.min(sides) for sides in sides_cm), min(np.max(sides) for sides in sides_cm)], float
    )


def _caveats(
    measured: Measurements, curves: Sequence[SmoothDepthDose], has_wide_profiles: bool, fit: SpectrumFit
) -> tuple[str, ...]:
    caveats = []
    if not measured.output_factors:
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
