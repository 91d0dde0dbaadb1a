"""A new workspace: preference files and the demo machine."""

from dataclasses import dataclass
from pathlib import Path

import beamdata
from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.files import RESOURCES_POINTER, read_text, write_text

RESOURCES, BEAMS, DEMO_MACHINE = "resources", "beams", "demo-machine"


@dataclass(frozen=True)
class Workspace:
    folder: Path
    written: tuple[Path, ...]
    kept: tuple[Path, ...]  # they were there already

    @property
    def resources(self) -> Path:
        return self.folder / RESOURCES

    @property
    def beam_data(self) -> Path:
        return self.folder / BEAMS


def init(folder: Path = Path()) -> Workspace:
    """Write the preference files and the demo machine's scans. No file that exists is touched."""
    if folder.exists() and not folder.is_dir():
        raise InputError("this is a file", "Name a folder for the workspace.", file=folder)
    sources = {
        folder / ("" if path.name == RESOURCES_POINTER else RESOURCES) / path.name: path
        for path in (beamdata.FOLDER / "workspace").iterdir()
        if path.suffix in (".txt", ".loc")
    }
    for path in (beamdata.FOLDER / DEMO_MACHINE).glob("*/*"):
        sources[folder / BEAMS / path.relative_to(beamdata.FOLDER)] = path
    kept = sorted(target for target in sources if target.exists())
    written = sorted(sources.keys() - kept)
    for target in written:
        write_text(target, read_text(sources[target]))
    if own := [str(target) for target in kept if read_text(target) != read_text(sources[target])]:
        warn(f"These files differ from the packaged ones, and are kept as they are: {', '.join(own)}.")
    return Workspace(folder, tuple(written), tuple(kept))
