from pathlib import Path
from typing import Annotated

from typer import Option

from tps_cli.cli import options
from tps_cli.cli.details import Detail, View
from tps_cli.cli.dose_options import beam_choice, given
from tps_cli.cli.terminal import command, table
from tps_cli.core.errors import InputError
from tps_cli.core.settings import Algorithm, PolarBins, SpectrumForm

PANEL = options.Panel.BEAMS


def generate_beam_parameters(
    report: Annotated[
        Path | None,
        Option(
            "--report",
            "--out",
            metavar="REPORT.pdf",
            help="Check every measurement and write the commissioning report, with a JSON file beside it. "
            "Exit 1 if a region is out of tolerance.",
            show_default="not written",
        ),
    ] = None,
    algorithm: Annotated[
        Algorithm | None,
        Option(
            case_sensitive=False,
            help="With mc, commission Monte Carlo as well, which takes about a minute more.",
            show_default="cc and pb, which are always commissioned",
        ),
    ] = None,
    detector_mm: Annotated[
        float | None,
        Option(
            metavar="MM", help="The width of the profiles' detector, where they state none.", show_default="6"
        ),
    ] = None,
    spectrum_form: Annotated[
        SpectrumForm | None, Option(help="The spectrum's formula.", show_default="ali-rogers")
    ] = None,
    polar_bins: Annotated[
        PolarBins, Option(help="The eight polar bins of the cones: narrow in front, or 22.5° each.")
    ] = PolarBins.FORWARD,
    ideal: Annotated[
        bool, Option("--ideal", help="Make an ideal source from --spectrum, without scans.")
    ] = False,
    spectrum: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="For --ideal, with the columns energy_low_mev, energy_high_mev and photons.",
            show_default="none",
        ),
    ] = None,
    beam_data: options.BeamDataOption = None,
    machine: options.MachineOption = None,
    energy: options.EnergyOption = None,
    resources: options.ResourcesOption = None,
    threads: options.ThreadsOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Commission a beam from its scans, with its wedges and cones.

    Example: tps generate-beam-parameters --machine Linac1 --energy 6 --report commissioning.pdf
    """
    with command(as_json, threads) as outcome:
        from tps_cli.commissioning import generate_beam_parameters as workflow
        from tps_cli.commissioning.report import records

        beam = beam_choice(beam_data, machine, energy, resources)
        fitting = given(report=report, detector_mm=detector_mm, spectrum_form=spectrum_form)
        if ideal != (spectrum is not None):
            raise InputError("--ideal and --spectrum go together", "Give both, or neither to fit the scans.")
        if spectrum is None:
            result = workflow.generate_beam_parameters(
                beam, polar_bins=polar_bins, algorithm=algorithm, **fitting
            )
        elif fitting:
            raise InputError(
                "an ideal model has no scans to fit or report on", "Give only --spectrum with --ideal."
            )
        else:
            result = workflow.generate_ideal_model(spectrum, beam, polar_bins=polar_bins)

        keys = result.to_dict()
        model = table(result.beam, *records.model_rows(result.model), most_rows=30)
        views: list[View] = [Detail("the model", model) if result.review else model]
        if not result.model.is_ideal:
            scatter = table("Phantom and collimator scatter", *records.scatter_rows(result.model))
            views.append(Detail("Sp and Sc", scatter))
        if review := result.review:
            keys["report"] = report
            regions = table(f"{result.beam} by AAPM MPPG 5.b", *records.region_rows(review), most_rows=30)
            views += [regions, f"{records.verdict_line(review)}."]
        else:
            views.append(f"{result.beam} has its model." + " --report checks it." * (not ideal))
        written = result.path, report, report and report.with_suffix(".json")
        outcome.set(
            keys, *views, written=written, timing=result.timing, passed=review.passed if review else None
        )
