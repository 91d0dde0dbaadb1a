"""Which commissioned beam delivers each beam of a plan."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam
from tps_cli.core.timing import untimed
from tps_cli.dose.choices import BeamChoice, load_model
from tps_cli.formats.beam_folder import BeamFolder, choose_beam, list_beams
from tps_cli.formats.files import read_bytes
from tps_cli.formats.golden_table import read_golden_table
from tps_cli.formats.machine_file import read_machine
from tps_cli.physics.model import BeamModel


@dataclass(frozen=True, eq=False)
class Unit:
    """One energy of one machine."""

    folder: BeamFolder
    model: BeamModel
    machine: Machine

    @property
    def fingerprint(self) -> str:
        """The start of the model file's SHA-256."""
        return hashlib.sha256(read_bytes(self.folder.model_file)).hexdigest()[:16]


def load_unit(folder: BeamFolder) -> Unit:
    model, table_file = load_model(folder), folder.golden_table_file
    table = read_golden_table(table_file) if table_file.exists() else None
    machine = replace(read_machine(folder.machine_file), sad_cm=model.sad_cm, golden_table=table)
    return Unit(folder, model, machine)


@untimed()
def plan_units(beams: Sequence[Beam], choice: BeamChoice) -> dict[int, Unit]:
    """By beam number. The energies come from the plan, and so does the machine unless one is chosen."""
    energies = {beam.number: beam.require_supported() for beam in beams}
    for beam in beams:
        if choice.parsed_energy not in (None, beam.energy):
            cause = f"{beam} has {beam.energy}, but `energy` is {choice.parsed_energy}"
            raise InputError(cause, "Leave `energy` out: a plan gives its own.", file=beam.path)
    machines = {
        name: _machine_for(name, {energies[beam.number] for beam in beams if beam.machine == name}, choice)
        for name in dict.fromkeys(beam.machine for beam in beams)
    }
    units, load = {}, cache(load_unit)
    for beam in beams:
        try:
            folder = choose_beam(choice.root, machines[beam.machine], beam.energy, choice.chooser)
        except InputError as error:
            raise InputError(f"{error.cause}, which {beam} needs", error.remedy, file=choice.root) from None
        if beam.machine.casefold() != folder.machine.casefold():
            planned = f"is for the machine {beam.machine}" if beam.machine else "names no machine"
            warn(f"The plan {planned}; {folder.machine} stands in for it.")
        units[beam.number] = load(folder)
    return units


def _machine_for(planned: str, energies: Collection[Energy], choice: BeamChoice) -> str | None:
    """The one chosen, else the plan's, else the only one that has these energies."""
    if choice.machine is not None:
        return choice.machine
    if planned and list_beams(choice.root, planned):
        return planned
    found = list_beams(choice.root)
    names = list(dict.fromkeys(folder.machine for folder in found))
    names = [n for n in names if {f.energy for f in found if f.machine == n}.issuperset(energies)] or names
    if len(names) <= 1:
        return next(iter(names), None)
    cause = f"the plan's machine {planned!r} is not here" if planned else "the plan names no machine"
    if choice.chooser:
        return names[choice.chooser(f"{cause[0].upper()}{cause[1:]}. Which stands in for it?", names)]
    raise InputError(cause, f"Choose with `machine`, among {', '.join(names)}.", file=choice.root)
