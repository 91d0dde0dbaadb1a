"""Reconstructing a spot from a strip chamber's readings."""

from dataclasses import dataclass

from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError, about_file
from tps_cli.core.notices import collect_warnings
from tps_cli.core.timing import Timing, timed
from tps_cli.proton.bragg import PeakCount
from tps_cli.proton.files.outputs import check_files, title_of
from tps_cli.proton.files.spots import check_dose_name, write_spot
from tps_cli.proton.files.strips import read_layers, read_projections
from tps_cli.proton.files.wiring import read_wiring
from tps_cli.proton.records import Record, reconstruction_record, write_lateral_records
from tps_cli.proton.strips import Reconstruction, reconstruct_image, reconstruct_volume


@dataclass(frozen=True)
class StripResult:
    reconstruction: Reconstruction
    record: Record  # the same in mm, with the keys of the command's JSON
    timing: Timing
    warnings: tuple[str, ...]


def reconstruct_spot(
    file: AnyPath,
    *,
    wiring: AnyPath | None = None,
    components: int = 2,
    elliptical: bool | None = None,
    centre_cm: tuple[float, float] | None = None,
    peaks: PeakCount | None = None,
    spacing_mm: float | None = None,
    out: AnyPath | None = None,
    dose: AnyPath | None = None,
    plot: AnyPath | None = None,
) -> StripResult:
    """The image behind two crossed planes of strips, or with `wiring` the volume behind many layers."""
    file, wiring = as_path(file), as_path(wiring)
    out, dose, plot = as_path(out), as_path(dose), as_path(plot)
    if wiring is None and peaks is not None:
        raise InputError("two planes hold no depth dose to fit", "Leave out `peaks`, or give `wiring`.")
    if wiring is not None and spacing_mm is not None:
        raise InputError("the wiring already gives the spacing", "Leave out `spacing_mm`.")
    check_files([file, wiring], [out, dose], plot)
    check_dose_name(dose)
    with collect_warnings() as warnings:
        strips = read_layers(file, read_wiring(wiring)) if wiring else read_projections(file, spacing_mm)
        with timed() as timing, about_file(file):
            if wiring:
                peaks = 1 if peaks is None else peaks
                result = reconstruct_volume(
                    strips, components=components, elliptical=elliptical, centre_cm=centre_cm, peaks=peaks
                )
            else:
                result = reconstruct_image(
                    strips, components=components, elliptical=elliptical, centre_cm=centre_cm
                )
    record = {"model": "elliptical" if result.elliptical else "isotropic", **reconstruction_record(result)}
    if out:
        write_lateral_records(out, record)
    if dose:
        write_spot(dose, result.spot)
    if plot:
        from tps_cli.proton.plots import plot_reconstruction

        plot_reconstruction(plot, title_of([file]), result)
    return StripResult(result, record, timing, tuple(warnings))
