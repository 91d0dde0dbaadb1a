"""Fitting a spot's profiles, image or volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, about_file
from tps_cli.core.notices import collect_warnings, track
from tps_cli.core.timing import Timing, timed
from tps_cli.proton.batch_warnings import warn_of_curves, warn_of_statuses
from tps_cli.proton.bragg import PeakCount
from tps_cli.proton.files.outputs import check_files, title_of
from tps_cli.proton.files.spots import check_dose_name, read_spot, write_spot
from tps_cli.proton.mixture import UNDETERMINED
from tps_cli.proton.profiles import ProfileFit, fit_profile
from tps_cli.proton.records import (
    Record,
    profile_record,
    spot_record,
    write_fitted_curves,
    write_lateral_records,
    write_records,
)
from tps_cli.proton.samples import Curve, SpotDose
from tps_cli.proton.spots import SpotFit, fit_image, fit_volume
from tps_cli.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The models that suit each kind of data, the default first.
_MODELS = {
    "profiles": ("gauss", "gauss-lorentz"),
    "image": ("rotated", "isotropic"),
    "volume": ("isotropic", "rotated"),
}


@dataclass(frozen=True, repr=False)
class SpotResult(Result):
    """The fit of profiles, an image or a volume, whose figures are in `record`."""

    fit: list[ProfileFit] | SpotFit
    record: Record  # the same in mm, with the keys of the command's JSON
    timing: Timing
    warnings: tuple[str, ...]
    inputs: Sequence[Path]

    def _summary(self) -> str:
        return f"{self.record['model']} fit of the {self.record['kind']} in {self.inputs[0].name}"

    def _keys(self) -> Record:
        return self.record

    def plot(self) -> "Figure":
        """A Matplotlib figure of the data with the fit."""
        from tps_cli.proton.plots import plot_profiles, plot_spot

        title = title_of(self.inputs)
        return plot_profiles(title, self.fit) if isinstance(self.fit, list) else plot_spot(title, self.fit)


def fit_spot(
    file: AnyPath,
    *,
    model: str | None = None,
    components: int | None = None,
    shared_centre: bool = False,
    background: bool = False,
    peaks: PeakCount | None = None,
    spacing_mm: Sequence[float] | None = None,
    first_depth_mm: float | None = None,
    out: AnyPath | None = None,
    fitted: AnyPath | None = None,
    plot: AnyPath | None = None,
) -> SpotResult:
    """Fit the profiles, image or volume in `file`.

    `model` is "gauss" or "gauss-lorentz" for profiles, and otherwise "rotated" or "isotropic". There are
    `components` Gaussians, by default 1, or 2 in a volume or with a Lorentz. They may have a `shared_centre`,
    and outside a volume a `background`. A volume's depth dose is fitted with `peaks`. An array without
    positions takes `spacing_mm` and `first_depth_mm`. `out` gets a table of the fit, `fitted` the fitted
    dose, and `plot` a picture.
    """
    file, out, fitted, plot = as_path(file), as_path(out), as_path(fitted), as_path(plot)
    check_files([file], [out, fitted], plot)
    check_dose_name(fitted)
    with collect_warnings() as warnings:
        data = read_spot(file, spacing_mm, first_depth_mm)
        kind = "profiles" if isinstance(data, list) else "image" if data.depth_cm is None else "volume"
        model = model or _MODELS[kind][0]
        _check_choices(file, kind, model, background, peaks, fitted)
        if components is None:
            components = 2 if kind == "volume" or model == "gauss-lorentz" else 1
        with timed() as timing, about_file(file):
            fit = _fit(data, model, components, shared_centre, background, 1 if peaks is None else peaks)
    if isinstance(fit, list):
        record: Record = {"kind": kind, "model": model, "profiles": [profile_record(one) for one in fit]}
        if out:
            write_records(out, record["profiles"], "components")
        if fitted:
            write_fitted_curves(fitted, "position_mm", ((f.curve, f.dose(f.curve.position_cm)) for f in fit))
    else:
        record = {"model": model, **spot_record(fit, model == "rotated")}
        if out:
            write_lateral_records(out, record)
        if fitted:
            write_spot(fitted, replace(fit.measured, dose=fit.dose))
    result = SpotResult(fit, record, timing, tuple(warnings), [file])
    if plot:
        result.save(plot)
    return result


def _check_choices(
    file: Path, kind: str, model: str, background: bool, peaks: PeakCount | None, fitted: Path | None
) -> None:
    if model not in _MODELS[kind]:
        remedy = f"Choose {' or '.join(_MODELS[kind])}."
        raise InputError(f"the model {model} does not suit its {kind}", remedy, file=file)
    if peaks is not None and kind != "volume":
        raise InputError("it holds no depth dose to fit with peaks", "Leave out `peaks`.", file=file)
    if background and kind == "volume":
        raise InputError("a volume is fitted without a background", "Subtract it beforehand.", file=file)
    if fitted and kind == "profiles" and fitted.suffix.lower() != ".csv":
        raise InputError("fitted profiles are written as a table", "End the name with .csv.", file=fitted)


def _fit(
    data: list[Curve] | SpotDose,
    model: str,
    components: int,
    shared: bool,
    background: bool,
    peaks: PeakCount,
) -> list[ProfileFit] | SpotFit:
    if isinstance(data, list):
        lorentz = model == "gauss-lorentz"
        fits = [
            fit_profile(
                curve, components=components, lorentz=lorentz, shared_centre=shared, background=background
            )
            for curve in track(data, "Fitting profiles")
        ]
        names = [curve.name for curve in data]
        warn_of_statuses(names, [fit.status for fit in fits])
        warn_of_curves(names, [fit.is_overfitted for fit in fits], UNDETERMINED)
        return fits
    rotated = model == "rotated"
    if data.depth_cm is None:
        return fit_image(
            data, components=components, rotated=rotated, shared_centre=shared, background=background
        )
    return fit_volume(data, components=components, rotated=rotated, shared_centre=shared, peaks=peaks)
