"""Compare two RTDOSE files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tps_cli.core.arguments import AnyPath, as_path, as_texts
from tps_cli.core.errors import InputError
from tps_cli.core.grid import Volume
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.structures import Roi, StructureSet
from tps_cli.core.timing import Timing, timed
from tps_cli.evaluation.comparison import DEFAULT_METRICS, Comparison, compare
from tps_cli.evaluation.dvh import Metric
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.formats.dicom.rtdose import Dose, DoseHeader, read_dose
from tps_cli.formats.dicom.rtstruct import read_structures
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.formats.points import read_points
from tps_cli.formats.tables import write_table

COMPARING_BYTES = 8  # for each voxel of the reference, beside the two doses
_NO_ANATOMY = ("SUPPORT", "FIXATION", "BOLUS")
_DVH_ROWS = 501


@dataclass(frozen=True, eq=False)
class DoseComparison:
    comparison: Comparison
    timing: Timing
    warnings: tuple[str, ...]


def compare_dose(
    reference: AnyPath,
    evaluated: AnyPath,
    *,
    criteria: GammaCriteria | None = None,
    rescale: bool = False,
    structures: AnyPath | None = None,
    rois: Sequence[str] = (),
    within: str | None = None,
    metrics: Sequence[str] = (),
    points: AnyPath | None = None,
    out: AnyPath | None = None,
    dvh: AnyPath | None = None,
) -> DoseComparison:
    """Gamma, differences and point doses; with `structures`, DVHs of the `rois` (by default all).

    `within` names the ROI that gamma is limited to. `metrics` such as "V20Gy" add to the usual ones.
    `out` is the PDF to write, and `dvh` a CSV file of the histograms.
    """
    reference, evaluated, structures = as_path(reference), as_path(evaluated), as_path(structures)
    points, out, dvh = as_path(points), as_path(out), as_path(dvh)
    if structures is None and (rois or within is not None or metrics or dvh):
        raise InputError("ROIs and DVHs need contours", "Add --structures RTSTRUCT.dcm.")
    check_report_name(out)
    check_outputs([out, dvh], [reference, evaluated, structures, points])
    criteria, all_metrics = criteria or GammaCriteria(), parse_metrics(metrics)
    with collect_warnings() as warnings:
        wanted, found = _read(reference), _read(evaluated)
        _warn_of_mismatch(wanted.header, found.header)
        warn_of_odd_criteria(criteria, wanted.volume)
        wanted.volume.grid.require_room(COMPARING_BYTES, "Export the reference on a coarser grid.")
        points_cm = read_points(points) if points else None
        contours = read_structures(structures) if structures else StructureSet(())
        chosen, region = choose_rois(contours, rois), None if within is None else contours.find(within)
        frames = {roi.frame_uid for roi in (*chosen, region) if roi} - {""}
        if wanted.header.frame_uid and frames - {wanted.header.frame_uid}:
            warn(
                f"{structures} is in another frame of reference than {reference}. "
                "Its contours are used as they stand, with no registration."
            )
        with timed() as timing:
            try:
                comparison = compare(
                    wanted.volume,
                    found.volume,
                    criteria,
                    mask=region.mask(wanted.volume.grid) if region else None,
                    rescale=rescale,
                    rois=chosen,
                    metrics=all_metrics,
                    points_cm=points_cm,
                )
            except InputError as error:
                raise InputError(error.cause, error.remedy, file=f"{reference} and {evaluated}") from None
    if out:
        from tps_cli.checking.comparison_pages import write_comparison_report  # Matplotlib is slow to load

        subject = [("Reference", _describe(wanted.header)), ("Evaluated", _describe(found.header))]
        subject += [("Region compared", region.name)] if region else []
        settings = [("Reference UID", wanted.header.uid), ("Evaluated UID", found.header.uid)]
        settings += [("Structures", str(structures))] if structures else []
        write_comparison_report(
            out, comparison, title="Dose comparison", subject=subject, settings=settings, warnings=warnings
        )
    if dvh:
        write_dvhs(dvh, comparison)
    return DoseComparison(comparison, timing, tuple(warnings))


def warn_of_odd_criteria(criteria: GammaCriteria, reference: Volume) -> None:
    """Those that are legal, but likelier a slip of the unit which lets a wrong dose pass."""
    for name, percent in (("pass rate", criteria.pass_rate_percent), ("cutoff", criteria.cutoff_percent)):
        if 0 < percent < 1:
            warn(f"The {name} is {percent:g}%, not {100 * percent:g}%: it is given in per cent.")
    if criteria.normalisation and criteria.normalisation > 1.2 * (highest := reference.values.max()) > 0:
        warn(
            f"The normalisation dose is {criteria.normalisation / highest:.3g} times the reference's "
            "maximum, which loosens the criteria. Check that it is in Gy, and for the same fractions."
        )


def parse_metrics(extra: Sequence[str]) -> tuple[Metric, ...]:
    """The usual metrics, and then the `extra` ones."""
    return tuple(dict.fromkeys([*DEFAULT_METRICS, *map(Metric.parse, as_texts(extra))]))


def choose_rois(structures: StructureSet, names: Sequence[str]) -> list[Roi]:
    """The ROIs named, or else all but couch, fixation and bolus."""
    if names:
        return list(dict.fromkeys(map(structures.find, as_texts(names))))
    return [roi for roi in structures.rois if roi.kind not in _NO_ANATOMY]


def write_dvhs(path: Path, comparison: Comparison) -> None:
    """Both cumulative histograms of every ROI, in per cent of its volume."""
    rows = []
    for result in comparison.rois:
        pair = result.reference, result.evaluated
        doses_gy = np.linspace(0, 1.001 * max(dvh.maximum_gy for dvh in pair), _DVH_ROWS)
        curves = zip(doses_gy, *(dvh.percent_receiving(doses_gy) for dvh in pair), strict=True)
        rows += [(result.roi.name, *values) for values in curves]
    write_table(path, ("roi", "dose_gy", "reference_percent", "evaluated_percent"), rows)


def _read(path: Path) -> Dose:
    dose = read_dose(path)
    if dose.volume.values.max() <= 0:
        warn(f"{path} holds no dose above zero.")
    return dose


def _warn_of_mismatch(reference: DoseHeader, evaluated: DoseHeader) -> None:
    if reference.frame_uid != evaluated.frame_uid and reference.frame_uid and evaluated.frame_uid:
        warn(
            f"{reference.path} and {evaluated.path} are in different frames of reference. "
            "Their coordinates are compared as they stand, with no registration."
        )
    if reference.path.samefile(evaluated.path):
        warn(f"{reference.path} is compared with itself.")
    if reference.summation and evaluated.summation and _scope(reference) != _scope(evaluated):
        warn(f"{reference.path} is a {_scope(reference)}, but {evaluated.path} is a {_scope(evaluated)}.")


def _scope(header: DoseHeader) -> str:
    beams = f" (beam {', '.join(map(str, sorted(header.beams)))})" if header.beams else ""
    return f"{header.summation} dose{beams * (header.summation == 'BEAM')}".strip()


def _describe(header: DoseHeader) -> str:
    return f"{header.path}, {_scope(header)}"
