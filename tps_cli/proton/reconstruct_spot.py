"""Reconstructing a spot from a strip chamber's readings."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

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
from tps_cli.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class StripResult(Result):
    """A spot reconstructed from strips, whose figures are in `record`."""

    reconstruction: Reconstruction
    record: Record  # the same in mm, with the keys of the command's JSON
    timing: Timing
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]

    def _summary(self) -> str:
        return f"{self.record['model']} spot from {self.inputs[0].name}"

    def _keys(self) -> Record:
        return self.record

    def plot(self) -> "Figure":
        """A Matplotlib figure of the spot, and of the strips' readings with those that it explains."""
        from tps_cli.proton.plots import plot_reconstruction

        return plot_reconstruction(title_of(self.inputs), self.reconstruction)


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
    """The image behind the two crossed planes of strips in `file`, or with `wiring` a volume behind layers.

    The spot has `components` Gaussians, which are `elliptical` or round; by default the data decide.
    `centre_cm` fixes its centre. A volume's depth dose is fitted with `peaks`, and an array of two planes
    takes `spacing_mm`. `out` gets a table of the fit, `dose` the reconstructed dose, and `plot` a picture.
    """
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
    made = StripResult(result, record, timing, tuple(warnings), (file,))
    if plot:
        made.save(plot)
    return made
