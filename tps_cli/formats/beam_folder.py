"""Finding a beam's folder, BEAM_DATA/MACHINE/X06, and naming the files in it."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError

WEDGE_PDD_FILE, WEDGE_PROFILES_FILE = "wedge_pdd.csv", "wedge_profiles.csv"
WEDGE_OUTPUT_FACTORS_FILE, WEDGE_FACTORS_FILE = "wedge_output_factors.csv", "wedge_factors.csv"
WEDGE_FILES = (WEDGE_PDD_FILE, WEDGE_PROFILES_FILE, WEDGE_OUTPUT_FACTORS_FILE, WEDGE_FACTORS_FILE)
CONE_PDD_FILE, CONE_TMR_FILE = "cone_pdd.csv", "cone_tmr.csv"
CONE_PROFILES_FILE, CONE_OUTPUT_FACTORS_FILE = "cone_profiles.csv", "cone_output_factors.csv"
CONE_FILES = (CONE_PDD_FILE, CONE_TMR_FILE, CONE_PROFILES_FILE, CONE_OUTPUT_FACTORS_FILE)

PDD_FILE, PROFILES_FILE = "pdd.csv", "profiles.csv"
OUTPUT_FACTORS_FILE, IN_AIR_FILE = "output_factors.csv", "in_air.csv"
SWEEPING_GAPS_FILE = "sweeping_gaps.csv"

Chooser = Callable[[str, Sequence[str]], int]  # a question and its answers -> the index of one
# By the rules of Windows on every system, so that a beam data folder can be copied between them.
_NO_FOLDER_NAME = re.compile(r'^$|[/\\:*?"<>|]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)


@dataclass(frozen=True)
class BeamFolder:
    path: Path
    energy: Energy

    @classmethod
    def named(cls, beam_data: Path, machine: str, energy: Energy) -> "BeamFolder":
        """The folder of that beam, whether or not it exists yet."""
        if not machine.isprintable() or _NO_FOLDER_NAME.search(machine):
            raise InputError(f"{machine!r} cannot be a folder's name", "Choose another name with `machine`.")
        existing = [beam for beam in list_beams(beam_data, machine) if beam.energy == energy]
        return existing[0] if existing else cls(beam_data / machine / energy.folder_name, energy)

    @property
    def machine(self) -> str:
        return self.path.parent.name

    @property
    def name(self) -> str:
        return f"{self.machine}/{self.energy.folder_name}"

    @property
    def machine_file(self) -> Path:
        return _in_any_case(self.path.parent, "machine.toml")

    @property
    def calibration_file(self) -> Path:
        return self.file(f"Calibration{self.energy.mv:02d}")

    @property
    def golden_table_file(self) -> Path:
        return self.file("golden_table.csv")

    @property
    def model_file(self) -> Path:
        return self.file("model.h5")

    @property
    def input_files(self) -> list[Path]:
        """Every file that a model may be made from, whether or not it exists."""
        tables = (PDD_FILE, OUTPUT_FACTORS_FILE, PROFILES_FILE, IN_AIR_FILE, SWEEPING_GAPS_FILE)
        return [*map(self.file, tables + WEDGE_FILES + CONE_FILES), self.calibration_file, self.machine_file]

    def file(self, name: str) -> Path:
        return _in_any_case(self.path, name)


def _in_any_case(folder: Path, name: str) -> Path:
    """A folder made on Windows may spell `pdd.csv` as `PDD.CSV`."""
    if folder.is_dir() and not (folder / name).exists():
        return next(
            (path for path in folder.iterdir() if path.name.casefold() == name.casefold()), folder / name
        )
    return folder / name


def list_beams(beam_data: Path, machine: str | None = None) -> list[BeamFolder]:
    """Every beam, or those of one machine. A name's letter case counts only to break a tie."""
    beams = []
    for path in sorted(beam_data.glob("*/*")):
        with suppress(InputError):
            energy = Energy.parse(path.name)
            if path.is_dir() and path.name.upper() == energy.folder_name:
                beams.append(BeamFolder(path, energy))
    if machine is None:
        return beams
    exact = [beam for beam in beams if beam.machine == machine]
    return exact or [beam for beam in beams if beam.machine.casefold() == machine.casefold()]


def choose_beam(
    beam_data: Path, machine: str | None, energy: Energy | None, chooser: Chooser | None = None
) -> BeamFolder:
    """The one beam that fits. With several, `chooser` picks; without one that is an error."""
    if not beam_data.is_dir():
        raise InputError("there is no such beam data folder", "Check `beam_data`.", file=beam_data)
    found = [beam for beam in list_beams(beam_data, machine) if energy in (None, beam.energy)]
    if len(found) == 1:
        return found[0]
    if found and chooser:
        return found[chooser("Which beam?", [beam.name for beam in found])]
    names = ", ".join(beam.name for beam in found or list_beams(beam_data))
    if found:
        raise InputError(f"several beams fit: {names}", "Choose with `machine` and `energy`.", file=beam_data)
    wanted = "".join([f" {energy}" if energy else "", " beam", f" of machine {machine!r}" if machine else ""])
    remedy = (
        f"It holds {names}."
        if names
        else "Beams live in MACHINE/X06 folders; `tps import-beam-data` makes them."
    )
    raise InputError(f"there is no{wanted}", remedy, file=beam_data)
