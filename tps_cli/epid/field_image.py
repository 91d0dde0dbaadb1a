"""The in-air fluence of a field or of a plan's beam, as an RTIMAGE."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.plan import Beam, Plan
from tps_cli.core.plane import FluenceMap, Jaws
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing, timed
from tps_cli.dose.choices import BeamChoice, Calculation, beam_files
from tps_cli.dose.fields import Field
from tps_cli.dose.result import dose_label
from tps_cli.dose.units import Unit, load_unit, plan_units
from tps_cli.epid.files.rtimage_writing import write_fluence_image
from tps_cli.epid.image import Acquisition
from tps_cli.epid.matching import path_deg, rotates
from tps_cli.epid.planned import planned_map, whole_map
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.files import check_outputs
from tps_cli.reports.result import Result, Writers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FieldImage(Result):
    """The `fluence` in air of so many `mu`. `save` also writes it as an RTIMAGE (.dcm)."""

    fluence: FluenceMap  # in relative MU, centred on the axis, with x along the X jaws
    mu: float
    beam: str  # the model used
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]
    write: Callable[[Path], None]
    inputs: tuple[Path, ...]

    @property
    def on_axis(self) -> float:
        rows, columns = self.fluence.values.shape
        return float(self.fluence.values[rows // 2, columns // 2])

    def _summary(self) -> str:
        return f"{dose_label(self.beam, self.settings, self.mu)}: {self.on_axis:.5g} on the axis"

    def _keys(self) -> dict[str, Any]:
        highest, chosen = self.fluence.values.max(), {"algorithm": self.settings.describe()["algorithm"]}
        return {
            "beam": self.beam,
            "mu": self.mu,
            "on_axis_mu": self.on_axis,
            "max_mu": highest,
            "settings": chosen,
        }

    def _writers(self) -> Writers:
        return {".dcm": self.write}

    def plot(self) -> "Figure":
        """A Matplotlib figure of the fluence, as seen from the source."""
        from tps_cli.reports.pages import drawing

        with drawing((6, 5)) as figure:
            axes = figure.add_subplot(title=self._summary(), xlabel="x (cm)", ylabel="y (cm)")
            image = axes.imshow(self.fluence.values, origin="lower", extent=self.fluence.plane.bounds_cm)
            figure.colorbar(image, label="relative MU")
        return figure


def generate_field_dose_image(
    source: Field | AnyPath,
    *,
    beam_number: int | None = None,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    out: AnyPath | None = None,
) -> FieldImage:
    """The in-air fluence of `source`: a field, or one fraction of the beam `beam_number` of an RTPLAN.

    `beam` chooses the model, and `calculation` the algorithm whose Sc is used. `out` is the RTIMAGE to write.
    """
    source, out = source if isinstance(source, Field) else as_path(source), as_path(out)
    choice, plan_file = beam or BeamChoice(), None if isinstance(source, Field) else source
    with collect_warnings() as warnings:
        settings = (calculation or Calculation()).settings()
        if isinstance(source, Field):
            unit = load_unit(choice.folder())
            if beam_number is not None:
                warn("The beam's number is not used: the source is a field, not a plan.")
            if source.arc_deg:
                warn("The image holds the field's whole arc, and so states no gantry angle.")
            angles = None if source.arc_deg else source.gantry_deg, source.collimator_deg, source.couch_deg
            label = Acquisition(out or Path(), *angles, source.opening, source.mu, unit.model.energy.mv)
        else:
            plan = read_plan(source).on_phantom((0, 0, 0))  # a fluence needs no isocentre
            planned = _only_beam(plan, beam_number)
            unit, label = plan_units([planned], choice)[planned.number], _label(out or Path(), plan, planned)
        check_outputs([out], inputs := (*filter(None, [plan_file]), *beam_files(unit.folder)))

        with timed() as timing:
            if isinstance(source, Field):
                fluence = whole_map(source.fluence(unit.model, settings.algorithm, unit.machine))
            else:
                fluence = planned_map(planned, unit.machine, unit.model, settings.algorithm)
        description = dose_label(unit.folder.name, settings, label.mu or 0.0)
        write = partial(_write, label, fluence, unit, description, plan_file)
        if out:
            write(out)
    mu = label.mu or 0.0
    return FieldImage(fluence, mu, unit.folder.name, settings, timing, tuple(warnings), write, inputs)


def _write(
    label: Acquisition, fluence: FluenceMap, unit: Unit, description: str, plan_file: Path | None, path: Path
) -> None:
    named = replace(label, path=path)
    write_fluence_image(named, fluence, unit.model.sad_cm, unit.folder.machine, description, plan_file)


def _only_beam(plan: Plan, number: int | None) -> Beam:
    if number is None and len(plan.beams) > 1:
        numbers = ", ".join(str(beam.number) for beam in plan.beams)
        raise InputError(
            "the plan has several beams", f"Choose one with `beam_number`: {numbers}.", file=plan.path
        )
    (beam,) = plan.select(None if number is None else [number])
    if not beam.mu:
        raise InputError(f"{beam} has no MU", "Choose another with `beam_number`.", file=plan.path)
    if rotates(beam):
        warn(
            f"The image holds the whole arc of {beam}, summed over its angles, and so states no gantry angle."
        )
    return beam


def _label(path: Path, plan: Plan, beam: Beam) -> Acquisition:
    gantry_deg, collimator_deg, couch_deg = path_deg(beam)[0].tolist()
    x_cm, y_cm = beam.points.x_jaws_cm, beam.points.y_jaws_cm
    jaws = None
    if x_cm is not None and y_cm is not None and not np.ptp(np.hstack([x_cm, y_cm]), axis=0).any():
        jaws = Jaws(*x_cm[0].tolist(), *y_cm[0].tolist())
    angles = None if rotates(beam) else gantry_deg, collimator_deg, couch_deg
    return Acquisition(path, *angles, jaws, beam.mu, beam.require_supported().mv, plan.uid, beam.number)
