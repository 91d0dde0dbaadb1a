"""RTPLAN. A damaged plan is refused here; one that is merely not modelled is read, and says why."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from tps_cli.core.arguments import AnyPath
from tps_cli.core.energy import MAX_ENERGY_MV, Energy
from tps_cli.core.geometry import PatientPosition
from tps_cli.core.plan import NO_MU, Beam, Block, FractionGroup, Plan, Schedule, SkippedBeam
from tps_cli.formats.dicom.accessories import read_accessories
from tps_cli.formats.dicom.control_points import given, point_items, read_control_points
from tps_cli.formats.dicom.dataset import Item, open_dicom
from tps_cli.formats.dicom.devices import Findings

MAX_MU = 1e7
MAX_FRACTIONS = 1000
_TREATING = ("TREATMENT", "CONTINUATION", "")
_TILTS = ("TableTopPitchAngle", "TableTopRollAngle")
_CONSTANTS = {"NominalBeamEnergy": 1, "IsocenterPosition": 3}
_TABLE_POSITIONS = ("TableTopVerticalPosition", "TableTopLongitudinalPosition", "TableTopLateralPosition")


def read_plan(path: AnyPath) -> Plan:
    """Read the RTPLAN at `path`."""
    path = Path(path)
    item = open_dicom(path, "RTPLAN")
    if item.has("ApplicationSetupSequence"):
        raise item.error("brachytherapy is not modelled", "Choose a plan of photon beams.")
    entries = item.items("BeamSequence") + item.items("IonBeamSequence")
    by_number = {entry.integer("BeamNumber"): entry for entry in entries}
    if not entries:
        raise item.error("it holds no beams, or is cut short")
    if len(by_number) < len(entries):
        raise item.error("two beams have the same number")

    groups = item.items("FractionGroupSequence")
    references: dict[int, list[tuple[Item, Item]]] = defaultdict(list)
    for group in groups:
        listed = group.items("ReferencedBeamSequence")
        numbers = [reference.integer("ReferencedBeamNumber") for reference in listed]
        for number, reference in zip(numbers, listed, strict=True):
            if number not in by_number or numbers.count(number) > 1:
                fault = "twice" if number in by_number else "but the plan has no such beam"
                raise item.error(f"a fraction group lists beam {number} {fault}")
            references[number].append((group, reference.named(f"beam {number}")))

    beams, skipped = _sorted_beams(item, by_number, references)
    return Plan(
        tuple(beams),
        tuple(
            FractionGroup(
                group.integer("FractionGroupNumber", 1),
                _fractions(group),
                tuple(b.number for b in beams if any(g is group for g, _ in references[b.number])),
            )
            for group in groups
        ),
        tuple(skipped),
        label=item.text("RTPlanLabel") or item.text("RTPlanName"),
        patient_name=item.text("PatientName"),
        patient_id=item.text("PatientID"),
        uid=item.text("SOPInstanceUID"),
        frame_uid=item.text("FrameOfReferenceUID"),
        structure_set_uid=next(
            (
                entry.text("ReferencedSOPInstanceUID")
                for entry in item.items("ReferencedStructureSetSequence")
            ),
            "",
        ),
        path=path,
        target_rois=tuple(
            entry.integer("ReferencedROINumber", 0) or entry.text("DoseReferenceDescription")
            for entry in item.items("DoseReferenceSequence")
            if entry.text("DoseReferenceType").upper() == "TARGET"
        ),
    )


def _sorted_beams(
    plan: Item, entries: dict[int, Item], references: dict[int, list[tuple[Item, Item]]]
) -> tuple[list[Beam], list[SkippedBeam]]:
    """Setup fields are often left as TREATMENT. Beside beams with MU, they show by having none."""
    metersets = {n: [r.number_or_none("BeamMeterset") for _, r in references.get(n, [])] for n in entries}
    kinds = {number: entry.text("TreatmentDeliveryType").upper() for number, entry in entries.items()}
    metered = any(any(metersets[number]) for number, kind in kinds.items() if kind in _TREATING)
    beams, skipped = [], []
    for number, entry in entries.items():
        reason, mu = kinds[number], sum(filter(None, metersets[number]))
        if reason in _TREATING and references and number not in references:
            reason = "in no fraction group"
        elif reason in _TREATING and metered and set(metersets[number]) == {None}:
            reason = NO_MU
        elif reason in _TREATING:
            beam = _beam(plan, entry.named(f"beam {number}"), references.get(number, []))
            if mu or not (metered and beam.unsupported):
                beams.append(beam)
                continue
            reason = NO_MU
        skipped.append(SkippedBeam(number, entry.text("BeamName"), reason, mu))
    return beams, skipped


def _beam(plan: Item, beam: Item, references: list[tuple[Item, Item]]) -> Beam:
    findings, points = Findings(), point_items(beam)
    control_points = read_control_points(beam, points, findings)
    radiation = beam.text("RadiationType").upper()
    if not radiation and not beam.has("IonControlPointSequence"):
        radiation = "PHOTON"
        findings.assumptions.append(f"{beam.place} has no RadiationType; it is taken as photons.")
    energy, energy_label = _energy(beam, points[0], radiation, findings)
    _find_unmodelled(beam, points, findings)
    accessories = read_accessories(beam, points, control_points, findings)
    pitch_deg, roll_deg = (_tilt_deg(points, keyword, findings) for keyword in _TILTS)
    schedules = _schedules(beam, references, findings)
    position, blocks = _position(plan, beam, findings), _blocks(beam, findings)
    boluses = [entry.integer("ReferencedROINumber") for entry in beam.items("ReferencedBolusSequence")]
    if beam.integer("NumberOfBoli", 0) > len(boluses):
        findings.unsupported.append("it has a bolus that refers to no ROI")
    if radiation != "PHOTON":
        findings.unsupported = [f"{radiation.lower() or 'ion'} beams are not modelled, only photons"]
    isocentre = points[0].numbers_or_none("IsocenterPosition", 3)
    if isocentre is not None and np.abs(isocentre).max() > 1e5:
        raise beam.error("its isocentre lies over 100 m from the origin")
    x, y, z = (0, 0, 0) if isocentre is None else (isocentre / 10).tolist()
    return Beam(
        beam.integer("BeamNumber"),
        beam.text("BeamName"),
        control_points,
        schedules,
        energy,
        isocentre_cm=None if isocentre is None else (x, y, z),
        position=position,
        machine=beam.text("TreatmentMachineName"),
        sad_cm=beam.number("SourceAxisDistance", 0) / 10 or None,
        radiation=radiation,
        energy_label=energy_label,
        blocks=blocks,
        accessories=accessories,
        tray_factor=_share(beam, "TotalBlockTrayFactor") or None,
        bolus_rois=tuple(sorted(set(boluses))),
        unsupported=tuple(dict.fromkeys(findings.unsupported)),
        assumptions=tuple(dict.fromkeys(text[0].upper() + text[1:] for text in findings.assumptions)),
        path=plan.path,
        pitch_deg=pitch_deg,
        roll_deg=roll_deg,
        ssd_cm=points[0].number("SourceToSurfaceDistance", 0) / 10 or None,
    )


def _fractions(group: Item) -> int:
    fractions = group.integer("NumberOfFractionsPlanned", 1)
    if not 0 <= fractions <= MAX_FRACTIONS:
        raise group.error(f"NumberOfFractionsPlanned is {fractions}, outside 0 to {MAX_FRACTIONS}")
    return fractions


def _schedules(beam: Item, references: list[tuple[Item, Item]], findings: Findings) -> tuple[Schedule, ...]:
    if not references or not all(reference.has("BeamMeterset") for _, reference in references):
        findings.unsupported.append("it has no MU (BeamMeterset)")
        return ()
    if (unit := beam.text("PrimaryDosimeterUnit").upper()) not in ("MU", ""):
        findings.unsupported.append(f"its meterset is in {unit}, not in MU")
    schedules = []
    for group, reference in references:
        number, mu = group.integer("FractionGroupNumber", 1), reference.number("BeamMeterset")
        if not 0 <= mu <= MAX_MU:
            raise reference.error(f"BeamMeterset is {mu:g}, outside 0 to {MAX_MU:g}")
        if not group.has("NumberOfFractionsPlanned"):
            findings.assumptions.append(f"Fraction group {number} has no number of fractions; 1 is taken.")
        if not mu * _fractions(group):
            findings.assumptions.append(f"{beam.place} has 0 MU or 0 fractions in fraction group {number}.")
        schedules.append(Schedule(number, _fractions(group), mu))
    return tuple(schedules)


def _energy(beam: Item, first: Item, radiation: str, findings: Findings) -> tuple[Energy | None, str]:
    nominal = first.number_or_none("NominalBeamEnergy")
    if nominal is None:
        findings.unsupported.append("it has no energy (NominalBeamEnergy)")
        return None, ""
    if radiation != "PHOTON":
        return None, f"{nominal:g} MeV"
    modes = beam.items("PrimaryFluenceModeSequence")
    mode = next(
        (
            m.text("FluenceModeID") or "unnamed"
            for m in modes
            if m.text("FluenceMode").upper() == "NON_STANDARD"
        ),
        "",
    )
    fff = "FFF" in mode.upper()
    label = f"{nominal:g} MV {'FFF' if fff else mode}".strip()
    if mode and not fff:
        findings.unsupported.append(f"the fluence mode {mode} is not modelled")
        return None, label
    if nominal != round(nominal) or not 1 <= nominal <= MAX_ENERGY_MV:
        findings.unsupported.append(f"its energy of {label} is no whole number from 1 to {MAX_ENERGY_MV} MV")
        return None, label
    if not modes and "FFF" in (machine := beam.text("TreatmentMachineName")).upper():
        findings.assumptions.append(
            f"The machine is named {machine}, but the plan has no FFF mode: it is taken as flattened."
        )
    return Energy(round(nominal), fff), label


def _find_unmodelled(beam: Item, points: list[Item], findings: Findings) -> None:
    for entry in beam.items("GeneralAccessorySequence"):
        findings.assumptions.append(
            f"The accessory {entry.text('GeneralAccessoryID')} is taken as transparent."
        )
    if (worst := np.abs((given(points, "GantryPitchAngle") + 180) % 360 - 180).max(initial=0)) > 0.05:
        findings.unsupported.append(f"a GantryPitchAngle of {worst:g}° is not modelled")
    for keyword, size in (_CONSTANTS | dict.fromkeys(_TABLE_POSITIONS, 1)).items():
        values = given(points, keyword, size)
        if keyword in _TABLE_POSITIONS and not points[0].has(keyword):
            values = np.vstack([[0], values])  # later positions are then relative (PS3.3 C.8.8.14.6)
        if len(values) and np.ptp(values, axis=0).max() > 0.05:
            findings.unsupported.append(f"its {keyword} changes within the beam, which is not modelled")


def _tilt_deg(points: list[Item], keyword: str, findings: Findings) -> float:
    angles = (np.r_[points[0].number(keyword, 0), given(points, keyword)[:, 0]] + 180) % 360 - 180
    if np.ptp(angles) > 0.05:
        findings.unsupported.append(f"its {keyword} changes within the beam, which is not modelled")
    return round(float(angles[0]), 4)


def _position(plan: Item, beam: Item, findings: Findings) -> PatientPosition | None:
    setups, wanted = plan.items("PatientSetupSequence"), beam.number_or_none("ReferencedPatientSetupNumber")
    setups = [setup for setup in setups if setup.number_or_none("PatientSetupNumber") == wanted] or setups
    names = {
        setup.text("PatientPosition").upper() or setup.text("PatientAdditionalPosition") for setup in setups
    }
    names.discard("")
    if len(names) > 1:
        findings.unsupported.append(
            f"it does not say which patient position it has: {', '.join(sorted(names))}"
        )
    elif names - set(PatientPosition):
        handled = ", ".join(PatientPosition)
        findings.unsupported.append(f"the patient position {names.pop()} is not handled, only {handled}")
    elif names:
        return PatientPosition(names.pop())
    return None


def _blocks(beam: Item, findings: Findings) -> tuple[Block, ...]:
    entries, blocks = beam.items("BlockSequence"), []
    for entry in entries:
        outline, kind = entry.numbers_or_none("BlockData"), entry.text("BlockType").upper()
        if outline is None or outline.size < 6 or kind not in ("APERTURE", "SHIELDING"):
            continue
        if outline.size != 2 * entry.integer("BlockNumberOfPoints", outline.size // 2):
            raise beam.error(f"a block's {outline.size} coordinates do not match its number of points")
        if np.abs(outline).max() > 1e4:
            raise beam.error("a block's outline lies over 10 m from the axis")
        blocks.append(
            Block(outline.reshape(-1, 2) / 10, kind == "APERTURE", _share(entry, "BlockTransmission"))
        )
    if len(blocks) < max(len(entries), beam.integer("NumberOfBlocks", 0)):
        findings.unsupported.append("it has a block with no outline or no type")
    return tuple(blocks)


def _share(item: Item, keyword: str) -> float | None:
    value = item.number_or_none(keyword)
    if value is not None and not 0 <= value <= 1:
        raise item.error(f"{keyword} is {value:g}, outside 0 to 1")
    return value
