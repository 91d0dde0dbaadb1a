"""Reading a beam folder's measurements, and refusing by file and line what cannot be true."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from tps_cli.commissioning import scan_checks as checks
from tps_cli.commissioning.folder.calibration_file import read_calibration
from tps_cli.commissioning.folder.sweeping_gaps import read_sweeping_gaps
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.formats.beam_folder import PROFILES_FILE, SWEEPING_GAPS_FILE, BeamFolder
from tps_cli.formats.beam_tables import (
    COLUMNS,
    IN_AIR_FILE,
    OUTPUT_FACTORS_FILE,
    PDD_FILE,
    Conditions,
    CurveRows,
    column,
    read_conditions,
    read_curves,
)
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.tables import read_table
from tps_cli.physics.measurements import (
    DepthDose,
    FieldSize,
    InAirRatio,
    LeafField,
    Measurements,
    OutputFactor,
    Profile,
    field_name,
)

MAX_OUTPUT_FACTORS = 2500
_USUAL_JAWS_CM = 10.0
_ANY_MACHINE = Machine()


def read_measurements(folder: BeamFolder) -> Measurements:
    """Curves come sorted by setup, with repeated positions averaged and nothing above the surface."""
    machine = read_machine(folder.machine_file)
    factors, profiles, in_air, sweeps = map(
        folder.file, (OUTPUT_FACTORS_FILE, PROFILES_FILE, IN_AIR_FILE, SWEEPING_GAPS_FILE)
    )
    return Measurements(
        energy=folder.energy,
        sad_cm=machine.sad_cm,
        depth_doses=read_depth_doses(folder.file(PDD_FILE), folder.energy, machine),
        calibration=read_calibration(folder.calibration_file),
        profiles=read_profiles(profiles, folder.energy, machine.sad_cm, machine) if profiles.exists() else (),
        output_factors=read_output_factors(factors, machine) if factors.exists() else (),
        in_air=read_in_air(in_air) if in_air.exists() else None,
        sweeping_gaps=read_sweeping_gaps(sweeps, machine) if sweeps.exists() else (),
        machine=machine,
    )


def _leaf_field(
    field_cm: FieldSize, stated: Conditions, machine: Machine, path: Path, line: int
) -> LeafField | None:
    """None where the jaws close in on the field, or the leaves stand in for jaws."""
    if stated.wedge:
        remedy = f"Only open fields belong here: move its rows to wedge_{path.name.lower()}."
        raise InputError(f"this row has the wedge {stated.wedge}", remedy, file=path, line=line)
    if stated.shaped_by != "leaves":
        if stated.jaws_cm not in (None, field_cm):
            cause = f"the jaws stand apart from the {field_name(field_cm)} field, yet leaves do not shape it"
            raise InputError(cause, "Write leaves under shaped_by, or remove the jaws.", file=path, line=line)
        return None
    usual_cm = _USUAL_JAWS_CM if machine.own_leaves(None).x_jaws else 0.0
    jaws_cm = stated.jaws_cm or (max(field_cm[0], usual_cm), max(field_cm[1], usual_cm))
    if jaws_cm[0] < field_cm[0] or jaws_cm[1] < field_cm[1]:
        cause = f"the jaws at {field_name(jaws_cm)} cover a part of the {field_name(field_cm)} field"
        raise InputError(cause, "Give both as whole sides, in cm.", file=path, line=line)
    if jaws_cm == field_cm:
        return None
    if not stated.jaws_cm:
        warn(
            f"{path} does not say where the jaws stood round the fields that leaves shape, so "
            f"{usual_cm:g} cm is taken. Give the columns jaws_x_cm and jaws_y_cm."
        )
    return LeafField(field_cm, jaws_cm, machine)


def _detector_and_leaves(
    rows: CurveRows, machine: Machine, path: Path
) -> tuple[float | None, LeafField | None]:
    width_mm = rows.conditions.detector_mm
    leaves = _leaf_field(rows.field_cm, rows.conditions, machine, path, int(rows.lines[0]))
    return None if width_mm is None else width_mm / 10, leaves


def curve_name(curve: DepthDose | Profile) -> str:
    setup = f"of {field_name(curve.field)} at SSD {curve.ssd_cm:g}"
    if isinstance(curve, DepthDose):
        return f"the depth dose {setup}"
    return f"the {curve.axis} profile {setup} and depth {curve.depth_cm:g}"


def read_depth_doses(path: Path, energy: Energy, machine: Machine = _ANY_MACHINE) -> tuple[DepthDose, ...]:
    if not path.exists():
        raise InputError(
            "the beam has no depth doses",
            f"Import them with `tps import-beam-data`, or write the columns {','.join(COLUMNS[PDD_FILE])}.",
            file=path,
        )
    curves = []
    for rows in read_curves(path, profiles=False):
        wet = checks.in_water(rows.position_cm, rows.dose)
        points = checks.merge_repeats(rows.position_cm[wet], rows.dose[wet])
        curve = DepthDose(rows.field_cm, rows.ssd_cm, *points, *_detector_and_leaves(rows, machine, path))
        refuse(checks.depth_dose_fault(rows.position_cm, rows.dose), curve, path, rows)
        for suspicion in checks.depth_dose_suspicions(curve, energy):
            warn(f"{path}, line {rows.lines[0]}: {curve_name(curve)} {suspicion}.")
        curves.append(curve)
    return tuple(sorted(curves, key=lambda curve: (curve.field_cm, curve.ssd_cm)))


def read_profiles(
    path: Path, energy: Energy, sad_cm: float, machine: Machine = _ANY_MACHINE
) -> tuple[Profile, ...]:
    profiles = []
    for rows in read_curves(path, profiles=True):
        assert rows.depth_cm is not None and rows.axis != "depth"
        setup = rows.field_cm, rows.ssd_cm, rows.depth_cm, rows.axis
        profile = Profile(*setup, rows.position_cm, rows.dose, *_detector_and_leaves(rows, machine, path))
        refuse(checks.profile_fault(profile, sad_cm), profile, path, rows)
        position_cm, dose = checks.merge_repeats(rows.position_cm, rows.dose)
        profiles.append(profile := replace(profile, position_cm=position_cm, dose=dose))
        if (tilt := checks.tilt(profile, sad_cm)) > checks.WEDGED_TILT:
            cause = f"is {tilt:.0%} higher on one side than on the other, as behind a wedge"
            refuse(checks.Fault(cause, "Only open fields belong here: remove its rows."), profile, path, rows)
        for suspicion in checks.profile_suspicions(profile, energy, sad_cm):
            warn(f"{path}, line {rows.lines[0]}: {curve_name(profile)} {suspicion}.")
    return tuple(sorted(profiles, key=lambda p: (p.field_cm, p.ssd_cm, p.depth_cm, p.axis)))


def refuse(fault: checks.Fault | None, curve: DepthDose | Profile, path: Path, rows: CurveRows) -> None:
    if fault:
        line = int(rows.lines[fault.at])
        raise InputError(f"{curve_name(curve)} {fault.cause}", fault.remedy, file=path, line=line)


def read_output_factors(path: Path, machine: Machine = _ANY_MACHINE) -> tuple[OutputFactor, ...]:
    """One factor for each setup: the mean, where one is repeated."""
    factors, lines = read_output_factor_rows(path, machine)
    check_output_factors(factors, [(path, line) for line in lines])
    repeats: dict[OutputFactor, list[float]] = {}
    for factor in factors:
        repeats.setdefault(replace(factor, factor=0), []).append(factor.factor)
    means = (replace(setup, factor=fmean(values)) for setup, values in repeats.items())
    return tuple(sorted(means, key=lambda f: (f.field_cm, f.ssd_cm, f.depth_cm)))


def read_output_factor_rows(
    path: Path, machine: Machine = _ANY_MACHINE
) -> tuple[list[OutputFactor], list[int]]:
    """The rows as they stand, and their lines."""
    table = read_table(path, COLUMNS[OUTPUT_FACTORS_FILE])
    rows = zip(*(column(table, name).tolist() for name in COLUMNS[OUTPUT_FACTORS_FILE]), strict=True)
    lines = [row.line for row in table.rows]
    return [
        OutputFactor((x, y), ssd_cm, depth_cm, factor, _leaf_field((x, y), stated, machine, path, line))
        for (x, y, ssd_cm, depth_cm, factor), stated, line in zip(
            rows, read_conditions(table), lines, strict=True
        )
    ], lines


def check_output_factors(factors: Sequence[OutputFactor], places: Sequence[tuple[Path, int]]) -> None:
    """Refuse factors that contradict one another. `places` has the file and line of each."""

    def error(fault: checks.Fault) -> InputError:
        file, line = places[fault.at]
        return InputError(fault.cause, fault.remedy, file=file, line=line)

    if len(factors) > MAX_OUTPUT_FACTORS:
        raise error(checks.Fault(f"there are over {MAX_OUTPUT_FACTORS} output factors", "Keep fewer.", -1))
    for index, factor in enumerate(factors):
        if factor.depth_cm < checks.SURFACE_CM:
            cause = f"the output factor's depth is {factor.depth_cm:g} cm"
            raise error(checks.Fault(cause, "Give the depth in water at which it was measured.", index))
    if fault := checks.output_factor_fault(factors):
        raise error(fault)
    if slight := checks.output_factor_fault(factors, tolerance=0.005):
        warn(str(error(slight)))


def read_in_air(path: Path) -> InAirRatio:
    """The ratio by ascending tangent from 0: the mean of both sides and all distances, and 1 on the axis."""
    table = read_table(path, COLUMNS[IN_AIR_FILE])
    distance, position, ratio = (column(table, name) for name in COLUMNS[IN_AIR_FILE])
    halves = []
    for distance_cm in np.unique(distance):
        rows = np.flatnonzero(distance == distance_cm)
        tangents = position[rows] / distance_cm
        tangent, values = checks.merge_repeats(tangents, ratio[rows])
        if tangent.size < 3 or np.abs(tangent).min() > 0.025 or np.abs(tangent).max() < 0.04:
            cause = f"the scan at {distance_cm:g} cm from the source is too short"
            raise table.error(rows[0], cause, "Give three points or more, from the axis outwards, in cm.")
        on_axis = np.interp(0, tangent, values)
        floor = np.where(np.abs(tangents) < 0.1, 0.3, 0) * on_axis  # further out, the field may have ended
        if (wild := (ratio[rows] < floor) | (ratio[rows] > 1.5 * on_axis) | (on_axis <= 0)).any():
            row = rows[np.abs(tangents).argmin() if wild.mean() > 0.8 else wild.argmax()]
            raise table.error(
                row,
                f"the ratio at {position[row]:g} cm is {ratio[row]:g}, which the others rule out",
                "Correct it; the scan must be of the largest field, with positions in cm.",
            )
        for side in (-1, 1):
            if (half := side * tangent > 0).any():
                halves.append((np.r_[0, np.abs(tangent[half][::side])], np.r_[on_axis, values[half][::side]]))
    grid = np.unique(np.concatenate([tangent for tangent, _ in halves]))
    total, count = np.zeros(grid.size), np.zeros(grid.size)
    for tangent, values in halves:
        total += np.interp(grid, tangent, values / values[0], right=0)
        count += grid <= tangent[-1]
    return InAirRatio(grid, total / count)
