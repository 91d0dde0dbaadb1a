"""The in-air fluence of a field or of a plan's beam, as an RTIMAGE."""

from dataclasses import dataclass
from pathlib import Path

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
from tps_cli.dose.units import load_unit, plan_units
from tps_cli.epid.files.rtimage_writing import write_fluence_image
from tps_cli.epid.image import Acquisition
from tps_cli.epid.matching import path_deg, rotates
from tps_cli.epid.planned import planned_map, whole_map
from tps_cli.fluence.apertures import open_field
from tps_cli.formats.dicom.rtplan import read_plan
from tps_cli.formats.files import check_outputs


@dataclass(frozen=True, eq=False)
class FieldImage:
    fluence: FluenceMap  # in relative MU, centred on the axis, with x along the X jaws
    mu: float
    beam: str  # the model used
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]

    @property
    def on_axis(self) -> float:
        rows, columns = self.fluence.values.shape
        return float(self.fluence.values[rows // 2, columns // 2])


def generate_field_dose_image(
    source: Field | AnyPath,
    *,
    beam_number: int | None = None,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    out: AnyPath | None = None,
) -> FieldImage:
    """`source` is a field, or an RTPLAN, whose beam `beam_number` gives the fluence of one fraction."""
    source, out = source if isinstance(source, Field) else as_path(source), as_path(out)
    choice, plan_file = beam or BeamChoice(), None if isinstance(source, Field) else source
    with collect_warnings() as warnings:
        settings = (calculation or Calculation()).settings()
        if isinstance(source, Field):
            unit = load_unit(choice.folder())
            unit.model.warn_if_extrapolating(source.jaws.size_cm)
            if beam_number is not None:
                warn("The beam's number is not used: the source is a field, not a plan.")
            if source.arc_deg:
                warn("The image holds the field's whole arc, and so states no gantry angle.")
            angles = None if source.arc_deg else source.gantry_deg, source.collimator_deg, source.couch_deg
            label = Acquisition(out or Path(), *angles, source.jaws, source.mu, unit.model.energy.mv)
        else:
            plan = read_plan(source).on_phantom((0, 0, 0))  # a fluence needs no isocentre
            planned = _only_beam(plan, beam_number)
            unit, label = plan_units([planned], choice)[planned.number], _label(out or Path(), plan, planned)
        check_outputs([out], [plan_file, *beam_files(unit.folder)])

        with timed() as timing:
            if isinstance(source, Field):
                fluence = whole_map(open_field(source.jaws, source.mu, unit.model, settings.algorithm))
            else:
                fluence = planned_map(planned, unit.machine, unit.model, settings.algorithm)
        if out:
            description = f"{unit.folder.name}, {settings.algorithm.upper()}, {label.mu:.5g} MU"
            write_fluence_image(
                label, fluence, unit.model.sad_cm, unit.folder.machine, description, plan_file
            )
    return FieldImage(fluence, label.mu or 0.0, unit.folder.name, settings, timing, tuple(warnings))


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
