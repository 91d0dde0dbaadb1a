"""Filing scans, output factors and a calibration into a beam folder."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tps_cli.commissioning.folder.calibration_file import parse_calibration, read_calibration
from tps_cli.commissioning.folder.update import write_together
from tps_cli.commissioning.importing.curves import ImportItem, ImportStatus
from tps_cli.commissioning.importing.sources import choose_destination, read_sources
from tps_cli.commissioning.importing.update import FolderUpdate
from tps_cli.commissioning.inspect_beam import Gap, find_gaps
from tps_cli.core.arguments import AnyPath, AnyPaths, as_path, as_paths
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.formats.beam_folder import BeamFolder, Chooser
from tps_cli.formats.preferences import find_beam_data
from tps_cli.physics.measurements import LIMITS, Calibration
from tps_cli.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class ImportResult(Result):
    """What became of each of the `items`, the files `written` with their `backups`, and what is `missing`."""

    folder: BeamFolder
    items: tuple[ImportItem, ...]
    written: tuple[Path, ...]
    backups: tuple[Path, ...]
    missing: tuple[Gap, ...]
    warnings: tuple[str, ...]

    def _summary(self) -> str:
        counts = Counter(item.status for item in self.items)
        return f"{self.folder.path}: {', '.join(f'{count} {status}' for status, count in counts.items())}"

    def _keys(self) -> dict[str, Any]:
        return {
            "folder": self.folder.path,
            **{
                status.name.lower(): [asdict(item) for item in self.items if item.status is status]
                for status in ImportStatus
            },
            "missing": [asdict(gap) for gap in self.missing],
            "written": self.written,
            "backups": self.backups,
        }

    def plot(self) -> "Figure":
        """A Matplotlib figure of the open fields' curves that the beam folder now holds."""
        from tps_cli.commissioning.importing.plot import folder_figure

        return folder_figure(self.folder)


def import_beam_data(
    paths: AnyPaths = (),
    *,
    beam_data: AnyPath | None = None,
    resources: AnyPath | None = None,
    machine: str | None = None,
    energy: str | int | None = None,
    calibration: Calibration | str | None = None,
    ssd_cm: float | None = None,
    factor_ssd_cm: float | None = None,
    factor_depth_cm: float | None = None,
    replace_existing: bool = False,
    chooser: Chooser | None = None,
    wedge: str | None = None,
) -> ImportResult:
    """File the scans and factors in `paths`, which are files or folders, with the beam that they belong to.

    What its folder has stays, or with `replace_existing` goes to a backup. `beam_data`, `resources`,
    `machine`, `energy` and `chooser` are those of `BeamChoice`. `calibration` is written like
    "10:100:10:0.667": the field, the SSD, the depth and the cGy per MU. For files that do not say,
    `ssd_cm` is that of the scans, `factor_ssd_cm` and `factor_depth_cm` are the output factors' setup, and
    `wedge` names the wedge.
    """
    paths, beam_data, resources = as_paths(paths), as_path(beam_data), as_path(resources)
    if not paths and calibration is None:
        raise InputError("there is nothing to import", "Name scan files or folders, or give `calibration`.")
    options = (
        ("`ssd_cm`", ssd_cm),
        ("`factor_ssd_cm`", factor_ssd_cm),
        ("`factor_depth_cm`", factor_depth_cm),
    )
    for name, value in options:
        if value is not None:
            require_range(name, value, *LIMITS["depth_cm" if "depth" in name else "ssd_cm"][:2], "cm")
    with collect_warnings() as warnings:
        given = parse_calibration(calibration) if isinstance(calibration, str) else calibration
        wanted, root = Energy.parse(str(energy)) if energy else None, find_beam_data(beam_data, resources)
        sources = read_sources(paths, root)
        folder = choose_destination(sources, root, machine, wanted, chooser)
        update = FolderUpdate(folder, replace_existing, sources.other_machines(folder.machine))
        update.add_scans([replace(scan, ssd_cm=scan.ssd_cm or ssd_cm) for scan in sources.scans], wedge)
        update.add_factors(sources.sheets, factor_ssd_cm, factor_depth_cm, wedge)
        if given:
            update.add_calibration(given, None)
        for file, named in sources.calibration_files.items():
            if update.is_for_this_beam(file, "calibration", named):
                update.add_calibration(read_calibration(file), file)
        for file, named in sources.in_air_files.items():
            if update.is_for_this_beam(file, "in-air ratios", named):
                update.add_in_air(file)
        unknown = [
            ImportItem(file, None, "file", ImportStatus.LEFT_OUT, "no known format")
            for file in sources.unknown_files
        ]
        items = (*update.items, *unknown)
        _require_something_usable(items, folder, paths)
        for item in items:
            place = f"{item.file}, line {item.line}" if item.line else item.file
            for suspicion in item.suspicions:
                warn(f"{place}: the {item.what} {suspicion}.")
        backups = write_together(update.texts, update.overwritten)
        if update.texts and folder.model_file.exists():
            warn("The beam data have changed, so run `tps generate-beam-parameters` again.")
        return ImportResult(
            folder, items, tuple(update.texts), tuple(backups), find_gaps(folder), tuple(warnings)
        )


def _require_something_usable(items: Sequence[ImportItem], folder: BeamFolder, paths: Sequence[Path]) -> None:
    if any(item.status != ImportStatus.LEFT_OUT or item.is_repeat for item in items):
        return
    reasons = "; ".join(f"{why} ({n})" for why, n in Counter(item.reason for item in items).most_common(8))
    raise InputError(
        f"nothing here can be used for {folder.name}" + (f". Left out: {reasons}" if reasons else ""),
        "Commissioning takes centred scans of photon fields in water; `tps inspect` lists a file's.",
        file=paths[0] if len(paths) == 1 else None,
    )
