"""Reading a beam folder's wedged scans and factors."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median

from tps_cli.commissioning import scan_checks as checks
from tps_cli.commissioning.folder.reading import check_output_factors, curve_name, refuse
from tps_cli.commissioning.wedges import slopes
from tps_cli.core.accessories import Wedge, nominal_deg
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.formats.beam_folder import WEDGE_FACTORS_FILE, WEDGE_FILES, WEDGE_OUTPUT_FACTORS_FILE, BeamFolder
from tps_cli.formats.beam_tables import Conditions, CurveRows, FactorRow, read_curves, read_factor_rows
from tps_cli.physics.measurements import AccessoryMeasurements, DepthDose, OutputFactor, Profile

_TOES_DEG = {"+y": 0, "-x": 90, "-y": 180, "+x": 270}
_WEDGE_FACTOR_RANGE = (0.1, 0.95)
_SAME_FIELD = 0.12  # the most by which one field's wedge factors differ over depths and SSDs


def read_wedges(folder: BeamFolder, sad_cm: float) -> Iterator[AccessoryMeasurements]:
    """Each wedge that has all that a fit needs. The others are named in a warning."""
    pdd_file, profiles_file, outputs_file, factors_file = map(folder.file, WEDGE_FILES)
    names: dict[str, str] = {}
    depth_doses, profiles = (
        _by_wedge(read_curves(path, profiles=path == profiles_file) if path.exists() else [], path, names)
        for path in (pdd_file, profiles_file)
    )
    outputs, factors = (
        _by_wedge(read_factor_rows(path, kind) if path.exists() else [], path, names)
        for path, kind in ((outputs_file, WEDGE_OUTPUT_FACTORS_FILE), (factors_file, WEDGE_FACTORS_FILE))
    )
    for name in names.values():
        scans = {_profile(rows, profiles_file, sad_cm): rows for rows in profiles[name]}
        toe = _toe(scans, name, profiles_file, folder.energy, sad_cm)
        lacking = (
            [] if toe else [f"a profile along its slope, of a field of 5 cm or more, in {profiles_file}"]
        )
        lacking += [] if factors[name] else [f"its wedge factor in {factors_file}"]
        if lacking or not toe:
            warn(f"The wedge {name} is not commissioned: it needs {' and '.join(lacking)}.")
            continue
        if not depth_doses[name]:
            warn(f"The wedge {name} has no depth dose in {pdd_file}, so it hardens the beam as lead would.")
        wedge = Wedge("hard", name, None, _TOES_DEG[toe])
        yield AccessoryMeasurements(
            wedge,
            tuple(_depth_dose(rows, wedge, pdd_file, folder.energy) for rows in depth_doses[name]),
            tuple(replace(scan, accessory=wedge) for scan in scans),
            _wedge_factors(factors[name], wedge),
            _output_factors(outputs[name], wedge),
        )


def _by_wedge(entries: Iterable[CurveRows | FactorRow], path: Path, names: dict[str, str]) -> dict[str, list]:
    """`names` gathers each wedge's name as it was first spelt, by its name in any letter case."""
    groups = defaultdict(list)
    for entry in entries:
        line = int(entry.lines[0]) if isinstance(entry, CurveRows) else entry.line
        stated: Conditions = entry.conditions
        if not stated.wedge:
            remedy = (
                f"Name it, or move the rows of open fields to {path.name.lower().removeprefix('wedge_')}."
            )
            raise InputError("this row names no wedge", remedy, file=path, line=line)
        if stated.shaped_by == "leaves" and stated.jaws_cm not in (None, entry.field_cm):
            warn(f"{path}, line {line}: left out, since a wedge is fitted in fields that the jaws shape.")
        else:
            groups[names.setdefault(stated.wedge.casefold(), stated.wedge)].append(entry)
    return groups


def _depth_dose(rows: CurveRows, wedge: Wedge, path: Path, energy: Energy) -> DepthDose:
    wet = checks.in_water(rows.position_cm, rows.dose)
    points = checks.merge_repeats(rows.position_cm[wet], rows.dose[wet])
    curve = DepthDose(rows.field_cm, rows.ssd_cm, *points, accessory=wedge)
    refuse(checks.depth_dose_fault(rows.position_cm, rows.dose), curve, path, rows)
    if slopes.is_of_another_energy(curve, energy):
        warn(f"{path}, line {rows.lines[0]}: {curve_name(curve)} falls with depth as another energy does.")
    return curve


def _profile(rows: CurveRows, path: Path, sad_cm: float) -> Profile:
    assert rows.depth_cm is not None and rows.axis != "depth"
    width_mm = rows.conditions.detector_mm
    setup = rows.field_cm, rows.ssd_cm, rows.depth_cm, rows.axis
    profile = Profile(*setup, rows.position_cm, rows.dose, None if width_mm is None else width_mm / 10)
    refuse(checks.profile_fault(profile, sad_cm), profile, path, rows)
    position_cm, dose = checks.merge_repeats(rows.position_cm, rows.dose)
    return replace(profile, position_cm=position_cm, dose=dose)


def _toe(scans: dict[Profile, CurveRows], name: str, path: Path, energy: Energy, sad_cm: float) -> str | None:
    """Where its thin end lies. Profiles that disagree on that, or with the wedge's name, are refused."""
    toe = slopes.usual_toe(list(scans), energy, sad_cm)
    angles_deg = {scan: slopes.angle_deg(scan, energy, sad_cm) for scan in scans}
    remedy = "Check which wedge it is of. All of one wedge's profiles must show it turned the same way."
    if toe is None and {scan.axis for scan in scans if angles_deg[scan] is not None} == {"x", "y"}:
        raise InputError(f"the profiles of the wedge {name} are level", "Check that it was in.", file=path)
    sloping = [abs(angles_deg[scan] or 0) for scan in scans if slopes.toe_of(scan, energy, sad_cm)]
    # One noisy scan of a small field does not contradict a label, and several that agree do.
    nominal = nominal_deg(name)
    is_mislabelled = bool(nominal and sloping and not slopes.fits(median(sloping), nominal))
    for scan, rows in scans.items():
        own_deg = abs(angles_deg[scan] or 0)
        is_odd = bool(sloping) and not slopes.fits(own_deg, median(sloping))
        cause = slopes.contradiction(scan, name, toe, energy, sad_cm)
        if cause and (is_mislabelled or is_odd or slopes.toe_of(scan, energy, sad_cm) != toe):
            refuse(checks.Fault(cause, remedy), scan, path, rows)
    return toe


def _wedge_factors(rows: Sequence[FactorRow], wedge: Wedge) -> tuple[OutputFactor, ...]:
    for row in rows:
        if not _WEDGE_FACTOR_RANGE[0] <= row.factor <= _WEDGE_FACTOR_RANGE[1]:
            remedy = "It is the dose behind the wedge over that of the open field, for the same MU."
            raise InputError(f"the wedge factor is {row.factor:g}", remedy, file=row.file, line=row.line)
        setup = row.field_cm, row.ssd_cm, row.depth_cm
        for other in rows:
            same_setup = (other.field_cm, other.ssd_cm, other.depth_cm) == setup
            most = (
                checks.REPEATS_AGREE if same_setup else _SAME_FIELD * (1 + (other.field_cm != row.field_cm))
            )
            if row.factor > (1 + most) * other.factor:
                cause = f"the wedge {wedge.name} has the factor {row.factor:g}, but {other.factor:g} in line"
                raise InputError(f"{cause} {other.line}", "Check both.", file=row.file, line=row.line)
    return _means(rows, wedge)


def _output_factors(rows: Sequence[FactorRow], wedge: Wedge) -> tuple[OutputFactor, ...]:
    if rows:
        factors = [OutputFactor(row.field_cm, row.ssd_cm, row.depth_cm, row.factor) for row in rows]
        check_output_factors(factors, [(row.file, row.line) for row in rows])
    means = _means(rows, wedge)
    references = {((10.0, 10.0), factor.ssd_cm, factor.depth_cm) for factor in means}
    references -= {(factor.field_cm, factor.ssd_cm, factor.depth_cm) for factor in means}
    return *means, *(OutputFactor(*setup, 1.0, accessory=wedge) for setup in sorted(references))


def _means(rows: Sequence[FactorRow], wedge: Wedge) -> tuple[OutputFactor, ...]:
    repeats = defaultdict(list)
    for row in rows:
        if row.depth_cm < checks.SURFACE_CM:
            remedy = "Give the depth in water at which it was measured."
            raise InputError(
                f"the factor's depth is {row.depth_cm:g} cm", remedy, file=row.file, line=row.line
            )
        repeats[row.field_cm, row.ssd_cm, row.depth_cm].append(row.factor)
    return tuple(OutputFactor(*setup, fmean(repeats[setup]), accessory=wedge) for setup in sorted(repeats))
