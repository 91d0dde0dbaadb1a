"""Make a beam's model.h5: from its scans, or from a spectrum alone."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tps_cli.commissioning.accessories import read_accessories, with_accessories
from tps_cli.commissioning.commission import commission
from tps_cli.commissioning.folder.reading import read_measurements
from tps_cli.commissioning.folder.spectrum_file import read_spectrum
from tps_cli.commissioning.monte_carlo.fit import with_monte_carlo
from tps_cli.commissioning.report import records
from tps_cli.commissioning.review import Review, review
from tps_cli.core.arguments import AnyPath, as_member, as_path
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.settings import Algorithm, PolarBins, SpectrumForm
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.choices import BeamChoice, beam_files
from tps_cli.formats.beam_folder import BeamFolder
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.model_file import hash_inputs, write_model
from tps_cli.physics.cones import POLAR_EDGES_DEG
from tps_cli.physics.model import BeamModel
from tps_cli.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IDEAL_MACHINE, IDEAL_SAD_CM = "ideal", 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Commissioned(Result):
    """The model of `beam`, which has been written to `path`."""

    beam: str
    path: Path
    model: BeamModel
    review: Review | None  # where a report was asked for
    timing: Timing
    warnings: tuple[str, ...]

    def _summary(self) -> str:
        reviewed = f", {records.verdict_text(self.review.passed)}" if self.review else ""
        return f"{self.beam}{reviewed}"

    def _keys(self) -> dict[str, Any]:
        reviewed = records.review_record(self.review) if self.review else {}
        return {"beam": self.beam, "model": self.path, **records.model_record(self.model), **reviewed}

    def plot(self) -> "Figure":
        """A Matplotlib figure of the model: its spectrum, its scatter factors and its in-air ratio."""
        from tps_cli.commissioning.report.plots import draw_model
        from tps_cli.reports.pages import Document, styled

        with styled():
            draw_model(document := Document(self.beam), self.model)
        return document.page


def generate_beam_parameters(
    beam: BeamChoice | None = None,
    *,
    spectrum_form: SpectrumForm | str = SpectrumForm.ALI_ROGERS,
    detector_mm: float = 6.0,
    polar_bins: PolarBins | str = PolarBins.FORWARD,
    report: AnyPath | None = None,
    algorithm: Algorithm | str | None = None,
) -> Commissioned:
    """Commission `beam` from the scans in its folder, and write its model there.

    `spectrum_form` is the formula that is fitted, and `polar_bins` those of the cones. `detector_mm` is the
    width of the chamber, for scans that state none. `report` names a PDF, which gets a JSON file beside it.
    Collapsed cone and pencil beam are always fitted. With `algorithm` "mc", so is Monte Carlo.
    """
    report, form = as_path(report), as_member("the spectrum's form", spectrum_form, SpectrumForm)
    bins = as_member("the polar binning", polar_bins, PolarBins)
    with_mc = algorithm is not None and as_member("the algorithm", algorithm, Algorithm) == Algorithm.MC
    require_range("the detector's width", detector_mm, 0, 15, "mm")
    with collect_warnings() as warnings:
        folder = (beam or BeamChoice()).folder()
        check_report_name(report)
        check_outputs([report, report and report.with_suffix(".json")], beam_files(folder))
        inputs, measured = hash_inputs(folder), read_measurements(folder)
        measured = replace(measured, accessories=read_accessories(folder, measured.sad_cm))
        with timed() as timing:
            model = commission(measured, form, detector_mm / 10, bins)
            model = replace(model, hardening=model.hardening_response)
            model = with_accessories(with_monte_carlo(model, measured) if with_mc else model, measured)
        write_model(folder.model_file, model, inputs)
        for caveat in model.caveats:
            warn(f"{folder.name}: {caveat}")
        checked = None
        if report:
            from tps_cli.commissioning.report.pdf import (
                write_commissioning_report,  # Matplotlib is slow to load
            )

            with timed(timing):
                checked = review(model, measured)
            write_commissioning_report(report, folder.name, model, checked, inputs, warnings)
    return Commissioned(folder.name, folder.model_file, model, checked, timing, tuple(warnings))


def generate_ideal_model(
    spectrum: AnyPath, beam: BeamChoice | None = None, *, polar_bins: PolarBins | str = PolarBins.FORWARD
) -> Commissioned:
    """A point source with a flat fluence of 10⁹ photons/cm² per MU at the isocentre, in a new beam folder.

    `spectrum` is a CSV file, and `polar_bins` those of the cones. `beam` names the folder: the machine is by
    default "ideal", and the nominal energy is the spectrum's highest.
    """
    spectrum, bins = as_path(spectrum), as_member("the polar binning", polar_bins, PolarBins)
    beam = beam or BeamChoice()
    with collect_warnings() as warnings:
        photons = read_spectrum(spectrum)
        energy = beam.parsed_energy or Energy(max(1, round(float(photons.energy_mev.max()))))
        folder = BeamFolder.named(beam.root, beam.machine or IDEAL_MACHINE, energy)
        for path in folder.input_files:
            if path != folder.machine_file and path.exists():
                raise InputError(
                    "an ideal model needs a beam folder without scans", "Give another `machine`.", file=path
                )
        if read_machine(folder.machine_file).sad_cm != IDEAL_SAD_CM:
            raise InputError(
                "an ideal source has an SAD of 100 cm", "Give another `machine`.", file=folder.machine_file
            )
        if not 0.5 * energy.mv <= photons.energy_mev.max() <= 1.5 * energy.mv:
            warn(
                f"The spectrum ends at {photons.energy_mev.max():.3g} MeV, which is unlike a {energy} beam's."
            )
        with timed() as timing:
            model = BeamModel.ideal(photons, energy, IDEAL_SAD_CM, POLAR_EDGES_DEG[bins])
        model = replace(model, fit={"spectrum": {"form": "table", "file": spectrum.name}})
        write_model(folder.model_file, model, hash_inputs(folder))
    return Commissioned(folder.name, folder.model_file, model, None, timing, tuple(warnings))
