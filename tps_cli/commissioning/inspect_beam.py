"""`inspect` for beam folders: what each holds, and what commissioning still lacks."""

from dataclasses import asdict, dataclass
from pathlib import Path

from tps_cli.commissioning.folder import reading as beam_data
from tps_cli.commissioning.folder.calibration_file import read_calibration
from tps_cli.commissioning.inspect_scans import curve_facts, curve_listings
from tps_cli.formats.beam_folder import BeamFolder, list_beams
from tps_cli.formats.beam_tables import (
    IN_AIR_FILE,
    OUTPUT_FACTORS_FILE,
    PDD_FILE,
    PROFILES_FILE,
    read_curves,
)
from tps_cli.formats.machine_file import read_machine
from tps_cli.formats.scans import read_scans
from tps_cli.physics.measurements import equivalent_square_cm, field_name
from tps_cli.reports.inspection import Inspection, TitledListing

SMALL_FIELD_CM, LARGE_FIELD_CM = 5, 30


@dataclass(frozen=True)
class Gap:
    what: str
    required: bool
    effect: str


def find_gaps(folder: BeamFolder) -> tuple[Gap, ...]:
    """What commissioning needs, or would do better with."""
    gaps = []
    if (path := folder.file(PDD_FILE)).exists():
        curves = read_curves(path, profiles=False)
        sides = [equivalent_square_cm(curve.field_cm) for curve in curves]
        if min(sides) > SMALL_FIELD_CM:
            gaps.append(
                Gap(f"depth doses below {min(sides):.3g} cm", False, "smaller fields are extrapolated")
            )
        if max(sides) < LARGE_FIELD_CM:
            gaps.append(
                Gap(f"depth doses above {max(sides):.3g} cm", False, "larger fields are extrapolated")
            )
        if min(curve.position_cm.min() for curve in curves) > 0.5:
            gaps.append(Gap("the build-up region", False, "the kernels' own build-up is kept"))
    else:
        gaps.append(Gap(f"depth doses ({PDD_FILE})", True, "import them, for fields from small to large"))
    if not folder.calibration_file.exists():
        what = f"the calibration ({folder.calibration_file.name})"
        gaps.append(Gap(what, True, "run `tps import-beam-data --calibration FIELD:SSD:DEPTH:CGY_PER_MU`"))
    if not folder.file(OUTPUT_FACTORS_FILE).exists():
        gaps.append(Gap(f"output factors ({OUTPUT_FACTORS_FILE})", False, "Sc is taken as 1"))
    if not (path := folder.file(PROFILES_FILE)).exists():
        gaps.append(Gap(f"profiles ({PROFILES_FILE})", False, "the beam is taken as flat"))
    elif max(max(curve.field_cm) for curve in read_curves(path, profiles=True)) < LARGE_FIELD_CM:
        gaps.append(Gap("profiles of the largest field", False, "the beam far off the axis is extrapolated"))
    return tuple(gaps)


def gap_listing(gaps: tuple[Gap, ...]) -> TitledListing:
    rows = [(gap.what, "required" if gap.required else "optional", gap.effect) for gap in gaps]
    return TitledListing("Still missing for commissioning", ("What", "Need", ""), rows)


def _holds_beam_files(folder: BeamFolder) -> bool:
    files = [*folder.input_files, folder.model_file]
    return any(file.exists() for file in files if file != folder.machine_file)


def inspect_beam(path: Path) -> Inspection | None:
    path = path.resolve()
    beams = list_beams(path.parent.parent, path.parent.name) if path.is_dir() else []
    folder = next((beam for beam in beams if beam.path == path and _holds_beam_files(beam)), None)
    if folder is None:
        return None
    sad_cm = read_machine(folder.machine_file).sad_cm
    scans, calibration = [], None
    if (file := folder.file(PDD_FILE)).exists():
        beam_data.read_depth_doses(file, folder.energy)
        scans += read_scans(file)
    if (file := folder.file(PROFILES_FILE)).exists():
        beam_data.read_profiles(file, folder.energy, sad_cm)
        scans += read_scans(file)
    file = folder.file(OUTPUT_FACTORS_FILE)
    factors = beam_data.read_output_factors(file) if file.exists() else ()
    if folder.calibration_file.exists():
        calibration = read_calibration(folder.calibration_file)
    in_air = beam_data.read_in_air(file) if (file := folder.file(IN_AIR_FILE)).exists() else None
    model = folder.model_file if folder.model_file.exists() else None
    gaps = find_gaps(folder)

    facts = {
        "machine": folder.machine,
        "energy": folder.energy.folder_name,
        "sad_cm": sad_cm,
        "curves": [curve_facts(scan) for scan in scans],
        "output_factors": [asdict(factor) for factor in factors],
        "calibration": calibration and asdict(calibration),
        "in_air": in_air is not None,
        "model": model,
        "missing": [asdict(gap) for gap in gaps],
    }
    condition = "{cgy_per_mu:g} cGy/MU for a {field_side_cm:g} cm square, SSD {ssd_cm:g}, depth {depth_cm:g}"
    summary = [
        ("SAD", f"{sad_cm:g} cm"),
        ("Calibration", condition.format(**asdict(calibration)) if calibration else "none"),
        ("Output factors", ", ".join(field_name(factor.field_cm) for factor in factors) or "none"),
        ("In-air ratios", "measured" if in_air else "none"),
        ("Model", model.name if model else "none; `tps generate-beam-parameters` makes it"),
    ]
    overview = TitledListing(f"{folder.machine}, {folder.energy}", ("What", "Value"), summary)
    return Inspection("beam", facts, [*curve_listings(scans), overview, gap_listing(gaps)])


def inspect_beams(path: Path) -> Inspection | None:
    """A beam data folder, or one machine's."""
    path = path.resolve()
    beams = (list_beams(path) or list_beams(path.parent, path.name)) if path.is_dir() else []
    if not (beams := [beam for beam in beams if _holds_beam_files(beam)]):
        return None
    facts, rows = [], []
    for beam in beams:
        files = [file.name for file in (*beam.input_files, beam.model_file) if file.exists()]
        facts.append({"machine": beam.machine, "energy": beam.energy.folder_name, "files": files})
        rows.append((beam.name, ", ".join(files)))
    return Inspection("beams", {"beams": facts}, [TitledListing(f"Beams in {path}", ("Beam", "Files"), rows)])
