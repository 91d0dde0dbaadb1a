"""Compare two doses."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tps_cli.checking.analysis import COMPARING_BYTES, Analysis
from tps_cli.checking.region import DosePair, everywhere
from tps_cli.checking.report import REPORT_ENDINGS, DoseComparison
from tps_cli.checking.verdict import Verdict, identity_check, judge, judge_gamma
from tps_cli.core.arguments import AnyPath, as_path
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Volume
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.structures import StructureSet
from tps_cli.core.timing import timed
from tps_cli.evaluation.checks import Check
from tps_cli.evaluation.comparison import Comparison
from tps_cli.evaluation.gamma_criteria import HIGH_DOSE_PERCENT, TARGET_PERCENT, GammaCriteria
from tps_cli.formats.dicom.dataset import open_header
from tps_cli.formats.dicom.rtdose import Dose, DoseHeader, read_dose
from tps_cli.formats.dicom.rtstruct import read_structures
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.formats.points import read_points


class _Side(NamedTuple):
    volume: Volume
    header: DoseHeader | None = None  # where it came from a file
    extended: Volume | None = None  # past the edges of oblique planes

    def __str__(self) -> str:
        return f"{self.header.path}, {_scope(self.header)}" if self.header else "a dose in memory"


def compare_dose(
    reference: AnyPath | Volume,
    evaluated: AnyPath | Volume,
    *,
    criteria: GammaCriteria | None = None,
    all_checks: bool = False,
    high_dose_percent: float | None = None,
    target_percent: float | None = None,
    targets: Sequence[str] = (),
    goals: AnyPath | None = None,
    rescale: bool = False,
    structures: AnyPath | None = None,
    rois: Sequence[str] = (),
    within: str | None = None,
    metrics: Sequence[str] = (),
    points: AnyPath | None = None,
    out: AnyPath | None = None,
    dvh: AnyPath | None = None,
) -> DoseComparison:
    """Compare `evaluated` with `reference`, each an RTDOSE or a volume in Gy, by gamma with `criteria`.

    With `all_checks`, or any of `high_dose_percent`, `target_percent` and `targets`, the verdict is that of
    `check_plan`. Without, a warning says when that would fail. `rescale` compares the shapes alone.
    `goals` is a CSV file of goals that `evaluated` must meet too.

    `structures` is an RTSTRUCT, whose `rois` (by default all) get DVHs, with `metrics` such as "V20Gy" beside
    the usual ones. `within` names the ROI that gamma is limited to, and `points` a CSV file of points to give
    both doses at. `out` is the report to write, a PDF or an HTML page, and `dvh` a CSV file of the DVHs.
    """
    structures, points, out, dvh = as_path(structures), as_path(points), as_path(out), as_path(dvh)
    if structures is None and (rois or within is not None or targets or metrics or dvh or goals):
        raise InputError("ROIs and DVHs need contours", "Give an RTSTRUCT as `structures`.")
    goals = as_path(goals)
    check_report_name(out, REPORT_ENDINGS)
    all_checks = all_checks or bool(targets) or (high_dose_percent, target_percent) != (None, None)
    limits = (
        HIGH_DOSE_PERCENT if high_dose_percent is None else high_dose_percent,
        TARGET_PERCENT if target_percent is None else target_percent,
    )
    with collect_warnings() as warnings:
        wanted, found = _read(reference, rescale), _read(evaluated, rescale)
        files = {
            role: side.header.path
            for role, side in (("reference", wanted), ("evaluated", found))
            if side.header
        }
        inputs = tuple(filter(None, [*files.values(), structures, points, goals]))
        check_outputs([out, dvh], inputs)
        contours = read_structures(structures) if structures else StructureSet(())
        analysis = Analysis.of(contours, criteria, *limits, rescale, rois, within, targets, metrics, goals)
        if wanted.header and found.header:
            _warn_of_mismatch(wanted.header, found.header)
        if wanted.header:
            _warn_of_other_frame(contours, wanted.header)
        analysis.warn_of_odd_criteria(wanted.volume)
        wanted.volume.grid.require_room(COMPARING_BYTES, "Export the reference on a coarser grid.")
        points_cm = read_points(points) if points else None
        identity = _identity(wanted, found, structures)
        with timed() as timing:
            blamed = " and ".join(map(str, files.values())) or None
            comparison = analysis.compare(
                wanted.volume, found.volume, points_cm, blamed, extended=found.extended
            )
            verdict = _judge(comparison, analysis, contours, identity, all_checks)
            verdict = verdict.with_goals(comparison, analysis)
    subject = [("Reference", str(wanted)), ("Evaluated", str(found))]
    uids = [
        (f"{role} UID", side.header.uid)
        for role, side in (("Reference", wanted), ("Evaluated", found))
        if side.header
    ]
    result = DoseComparison(
        comparison=comparison,
        verdict=verdict,
        timing=timing,
        warnings=tuple(warnings),
        subject=subject + ([("Region compared", analysis.within.name)] if analysis.within else []),
        provenance=uids + ([("Structures", str(structures))] if structures else []),
        inputs=inputs,
    )
    if out:
        result.save(out)
    if dvh:
        result.save_dvhs(dvh)
    return result


def _judge(
    comparison: Comparison, analysis: Analysis, contours: StructureSet, identity: Check, all_checks: bool
) -> Verdict:
    if not identity.passed:
        warn(f"{identity.finding[0].upper()}{identity.finding[1:]}.")
    if not (all_checks or comparison.gamma.passed):
        return judge_gamma(comparison)
    body_on = next(
        (roi.mask for roi in contours.rois if roi.kind == "EXTERNAL" and not roi.is_empty), everywhere
    )
    pair = DosePair(comparison.reference, comparison.evaluated, body_on, surroundings=comparison.evaluated)
    full = judge(comparison, pair, analysis)
    if all_checks:
        return full.adding(identity)
    if not full.passed:
        warn(f"Gamma passes, but {'; '.join(full.findings)}. With `all_checks` that fails.")
    return full.of_gamma


def _read(source: AnyPath | Volume, relative: bool) -> _Side:
    dose = source if isinstance(source, Volume) else read_dose(source, relative=relative)
    if not isinstance(dose, Dose):
        return _Side(dose)
    if dose.volume.values.max() <= 0:
        warn(f"{dose.header.path} holds no dose above zero.")
    return _Side(dose.volume, dose.header, dose.extended)


def _identity(wanted: _Side, found: _Side, structures: Path | None) -> Check:
    """Doses of two plans are often compared on purpose, so only the patient counts."""
    sides = ("reference", wanted), ("evaluated", found)
    patients = [(role, side.header.patient_id) for role, side in sides if side.header]
    drawn = open_header(structures) if structures else None
    return identity_check(patients + ([("structures", drawn.text("PatientID"))] if drawn else []))


def _warn_of_mismatch(reference: DoseHeader, evaluated: DoseHeader) -> None:
    if reference.frame_uid != evaluated.frame_uid and reference.frame_uid and evaluated.frame_uid:
        warn(
            f"{reference.path} and {evaluated.path} are in different frames of reference. "
            "Their coordinates are compared as they stand, with no registration."
        )
    if reference.path.exists() and evaluated.path.exists() and reference.path.samefile(evaluated.path):
        warn(f"{reference.path} is compared with itself.")
    if reference.summation and evaluated.summation and _scope(reference) != _scope(evaluated):
        warn(f"{reference.path} is a {_scope(reference)}, but {evaluated.path} is a {_scope(evaluated)}.")


def _warn_of_other_frame(contours: StructureSet, reference: DoseHeader) -> None:
    if reference.frame_uid and {roi.frame_uid for roi in contours.rois} - {reference.frame_uid, ""}:
        warn(
            f"{contours.path} is in another frame of reference than {reference.path}. "
            "Its contours are used as they stand, with no registration."
        )


def _scope(header: DoseHeader) -> str:
    beams = f" (beam {', '.join(map(str, sorted(header.beams)))})" if header.beams else ""
    return f"{header.summation} dose{beams * (header.summation == 'BEAM')}".strip()
