"""Reading a beam folder's scans and factors of stereotactic cones."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from tps_cli.commissioning import scan_checks as checks
from tps_cli.commissioning.curves import crossings_cm
from tps_cli.core.accessories import Cone
from tps_cli.core.notices import warn
from tps_cli.formats.beam_folder import CONE_FILES, CONE_PDD_FILE, CONE_PROFILES_FILE, BeamFolder
from tps_cli.formats.beam_tables import COLUMNS, column, read_axes, read_conditions
from tps_cli.formats.tables import Table, read_table
from tps_cli.physics.measurements import AccessoryMeasurements, DepthDose, FieldSize, OutputFactor, Profile

_DIODE_MM = 1.0  # the detector of a profile that states none
_WIDTH_RANGE = (0.75, 1.3)  # of a profile's width over its cone's; the next cone of a set is 1.1 to 1.5 times


def read_cones(folder: BeamFolder, sad_cm: float) -> Iterator[AccessoryMeasurements]:
    """Each cone that has all that a fit needs. The others are named in a warning."""
    paths = pdd_file, tmr_file, profiles_file, factors_file = [folder.file(name) for name in CONE_FILES]
    pdds, tmrs, profiles, factors = map(_by_cone, paths, CONE_FILES)
    for diameter_mm in sorted({*pdds, *tmrs, *profiles, *factors}):
        cone = Cone(diameter_mm, f"{diameter_mm:g}")
        needs = {
            f"a depth dose in {pdd_file} or a TMR in {tmr_file.name}": pdds[diameter_mm] + tmrs[diameter_mm],
            f"a profile in {profiles_file}": profiles[diameter_mm],
            f"its output factor in {factors_file}": factors[diameter_mm],
        }
        if lacking := [need for need, tables in needs.items() if not tables]:
            warn(f"The {cone} is not commissioned: it needs {' and '.join(lacking)}.")
            continue
        yield AccessoryMeasurements(
            cone,
            tuple(_depth_dose(table, cone, sad_cm) for table in pdds[diameter_mm]),
            tuple(_profile(table, cone, sad_cm) for table in profiles[diameter_mm]),
            tuple(_factor(table, cone) for table in factors[diameter_mm]),
            tissue_ratios=tuple(_depth_dose(table, cone, sad_cm) for table in tmrs[diameter_mm]),
            jaws_cm=_jaws_cm(factors[diameter_mm]),
        )


def _by_cone(path: Path, kind: str) -> dict[float, list[Table]]:
    """By each cone's diameter, the rows of each of its curves or setups."""
    groups: dict[float, list[Table]] = defaultdict(list)
    if not path.exists():
        return groups
    table = read_table(path, COLUMNS[kind])
    setup = COLUMNS[kind][: 1 if "tmr" in COLUMNS[kind] else 2 if kind == CONE_PDD_FILE else 3]
    columns: list[list] = [column(table, name).tolist() for name in setup]
    if kind == CONE_PROFILES_FILE and table.has("axis"):
        columns.append(read_axes(table))
    keys = list(zip(*columns, strict=True))
    for key in sorted(set(keys)):
        groups[key[0]].append(table.only(each == key for each in keys))
    return groups


def _first(table: Table, name: str) -> float:
    return float(column(table, name)[0])


def _square_cm(cone: Cone) -> FieldSize:
    return cone.diameter_mm / 10, cone.diameter_mm / 10


def _depth_dose(table: Table, cone: Cone, sad_cm: float) -> DepthDose:
    """A TMR keeps its values, and has the SAD for its SSD."""
    is_tmr = table.has("tmr")
    depth_cm, dose = column(table, "depth_cm"), column(table, "tmr" if is_tmr else "dose")
    ssd_cm = sad_cm if is_tmr else _first(table, "ssd_cm")
    if fault := checks.depth_dose_fault(depth_cm, dose / (ssd_cm + depth_cm) ** (2 * is_tmr)):
        raise table.error(fault.at, f"the curve of the {cone} {fault.cause}", fault.remedy)
    wet = checks.in_water(depth_cm, dose)
    return DepthDose(
        _square_cm(cone), ssd_cm, *checks.merge_repeats(depth_cm[wet], dose[wet]), accessory=cone
    )


def _profile(table: Table, cone: Cone, sad_cm: float) -> Profile:
    """A cone is round, so every scan is taken along x."""
    ssd_cm, depth_cm, stated = _first(table, "ssd_cm"), _first(table, "depth_cm"), read_conditions(table)[0]
    position_cm, dose = checks.merge_repeats(column(table, "position_cm"), column(table, "dose"))
    if position_cm.size < checks.MIN_POINTS or dose.max() <= 0 or depth_cm < 0:
        raise table.error(0, f"the profile of the {cone} is too sparse", "Give 5 points or more, in water.")
    edges_cm = crossings_cm(position_cm, dose, dose.max() / 2)
    nominal_cm = cone.diameter_mm / 10 * (ssd_cm + depth_cm) / sad_cm
    width_cm = 2 * np.nanmean(np.abs(edges_cm)) if np.isfinite(edges_cm).any() else None
    if width_cm is None or not _WIDTH_RANGE[0] <= width_cm / nominal_cm <= _WIDTH_RANGE[1]:
        found = "has no edge" if width_cm is None else f"is {10 * width_cm:.1f} mm wide"
        raise table.error(
            0,
            f"the profile of the {cone} {found}, where that cone is {10 * nominal_cm:.1f} mm wide",
            "Check the cone, and that the positions are in cm from the axis.",
        )
    detector_cm = (_DIODE_MM if stated.detector_mm is None else stated.detector_mm) / 10
    profile = Profile(_square_cm(cone), ssd_cm, depth_cm, "x", position_cm, dose, detector_cm, accessory=cone)
    return replace(profile, position_cm=position_cm - np.nan_to_num(edges_cm.mean()))


def _factor(table: Table, cone: Cone) -> OutputFactor:
    values, depth_cm = table.numbers("factor", 0.2, 1.1), _first(table, "depth_cm")
    if values.max() > (1 + checks.REPEATS_AGREE) * values.min():
        raise table.error(int(values.argmax()), f"the {cone} has two factors in one setup", "Keep one.")
    if depth_cm < checks.SURFACE_CM:
        raise table.error(0, f"the factor's depth is {depth_cm:g} cm", "Give the depth in water.")
    return OutputFactor(_square_cm(cone), _first(table, "ssd_cm"), depth_cm, fmean(values), accessory=cone)


def _jaws_cm(tables: list[Table]) -> FieldSize | None:
    stated = (conditions.jaws_cm for table in tables for conditions in read_conditions(table))
    return max(filter(None, stated), default=None)
