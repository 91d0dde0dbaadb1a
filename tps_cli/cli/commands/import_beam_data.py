from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from tps_cli.cli.details import Detail, View
from tps_cli.cli.options import (
    BeamDataOption,
    EnergyOption,
    JsonOption,
    MachineOption,
    Panel,
    ResourcesOption,
)
from tps_cli.cli.terminal import ask, command, is_interactive, table

if TYPE_CHECKING:
    from tps_cli.commissioning.importing.import_beam_data import ImportResult

PANEL = Panel.BEAMS
MAX_LISTED = 8  # curves of one file left out for one reason; --json names them all


def import_beam_data(
    paths: Annotated[
        list[Path] | None,
        Argument(metavar="FILE_OR_DIR...", help="Tank exports and output factors, or folders of them."),
    ] = None,
    calibration: Annotated[
        str | None,
        Option(
            metavar="FIELD:SSD:DEPTH:CGY",
            help="Write the calibration: field side, SSD and depth in cm, and the cGy/MU there.",
            show_default="the folder's own",
        ),
    ] = None,
    ssd: Annotated[
        float | None,
        Option(metavar="CM", help="The SSD of scans that state none.", show_default="leave them out"),
    ] = None,
    factor_ssd: Annotated[
        float | None,
        Option(metavar="CM", help="The SSD of output factors that state none.", show_default="their title's"),
    ] = None,
    factor_depth: Annotated[
        float | None,
        Option(metavar="CM", help="Their depth.", show_default="their title's"),
    ] = None,
    wedge: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The wedge of wedged data that name none.", show_default="by their slope"
        ),
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Let new measurements replace the folder's, which go to a backup.")
    ] = False,
    beam_data: BeamDataOption = None,
    machine: MachineOption = None,
    energy: EnergyOption = None,
    resources: ResourcesOption = None,
    as_json: JsonOption = False,
) -> None:
    """File water-tank scans, output factors and the calibration into a beam folder.

    Reads PTW mcc, IBA RFA300, OmniPro text and rfb, Sun Nuclear text, W2CAD, CSV and xlsx.

    Example: tps import-beam-data export/ --machine linac1 --energy 6 --calibration 10:100:10:0.667
    """
    with command(as_json) as outcome:
        from tps_cli.commissioning.importing.import_beam_data import import_beam_data as run

        result = run(
            paths or (),
            beam_data=beam_data,
            resources=resources,
            machine=machine,
            energy=energy,
            calibration=calibration,
            ssd_cm=ssd,
            factor_ssd_cm=factor_ssd,
            factor_depth_cm=factor_depth,
            replace_existing=replace,
            wedge=wedge,
            chooser=ask if is_interactive() else None,
        )
        outcome.set(result.to_dict(), *_views(result))


def _views(result: "ImportResult") -> list[View]:
    from tps_cli.commissioning.inspect_beam import gap_listing

    taken = []
    reasons: dict[tuple[str, str], list[str]] = {}
    for item in result.items:
        source = item.file.name if item.file else "--calibration"
        if item.status == "taken":
            taken.append((source, item.what, "suspect" if item.suspicions else ""))
        elif item.status == "left out":
            reasons.setdefault((source, item.reason), []).append(item.what)
    left_out = [
        (source, "\n".join(whats) if len(whats) <= MAX_LISTED else f"{len(whats)} curves", reason)
        for (source, reason), whats in reasons.items()
    ]
    listings = [
        ("Taken, but suspect", ("File", "What", ""), [row for row in taken if row[-1]]),
        ("Left out", ("File", "What", "Why"), left_out),
        gap_listing(result.missing),
    ]
    counts = ", ".join(f"{n} {status}" for status, n in Counter(item.status for item in result.items).items())
    lines = [f"{result.folder.path}: {counts}." + ("" if result.written else " Nothing was changed.")]
    lines += [f"The earlier contents are kept in {backup}." for backup in result.backups]
    if not any(gap.required for gap in result.missing):
        lines.append("The beam is ready for `tps generate-beam-parameters`.")
    details = [Detail("what was taken", table("Taken", ("File", "What", ""), taken))] * bool(taken)
    return [*details, *(table(*listing) for listing in listings if listing[2]), *lines]
