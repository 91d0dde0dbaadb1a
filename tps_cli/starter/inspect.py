"""Saying what a file or folder holds."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from tps_cli.beamlets.inspect_beamlets import inspect_beamlets
from tps_cli.commissioning.inspect_beam import inspect_beam, inspect_beams
from tps_cli.commissioning.inspect_model import inspect_model
from tps_cli.commissioning.inspect_scans import inspect_output_factors, inspect_scans
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.dose.inspect_dicom import inspect_dicom
from tps_cli.epid.inspect_epid import inspect_epid
from tps_cli.formats.scans import FORMAT_NAMES
from tps_cli.logs.inspect_logs import inspect_log, inspect_logs
from tps_cli.reports.inspection import Inspection

# Tried in order. Each returns None for a path that is not its kind, and raises for a damaged one that is.
_INSPECTORS: dict[str, Callable[[Path], Inspection | None]] = {
    "a beam folder": inspect_beam,
    "a folder of beams": inspect_beams,
    "a delivery log": inspect_log,
    "a beam model": inspect_model,
    "an EPID kernel or RTIMAGE": inspect_epid,
    "a beamlet file": inspect_beamlets,
    f"scans ({FORMAT_NAMES})": inspect_scans,
    "a DICOM plan, structure set, dose or case": inspect_dicom,
    "a folder of logs": inspect_logs,
    "output factors": inspect_output_factors,
}


def inspect(path: Path) -> Inspection:
    if not path.exists():
        raise InputError("there is no such file or folder", "Check its name.", file=path)
    with collect_warnings() as warnings:
        for inspector in _INSPECTORS.values():
            if found := inspector(path):
                return replace(found, warnings=tuple(warnings))
    is_empty = path.is_file() and path.stat().st_size == 0
    raise InputError(
        "the file is empty" if is_empty else "this holds nothing that tps knows",
        f"Name one of: {'; '.join(_INSPECTORS)}.",
        file=path,
        line=1 if path.is_file() else None,
    )
