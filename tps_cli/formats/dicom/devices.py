"""A beam's jaws and leaves, from either form in which a plan may state them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from tps_cli.core.plan import LeafBanks
from tps_cli.core.plane import MAX_JAW_CM
from tps_cli.formats.dicom.dataset import Item

MAX_LEAF_PAIRS = 500
Axis = Literal["x", "y"]
_JAWS: dict[str, Axis] = {"X": "x", "Y": "y"}
_LEAVES: dict[str, Axis] = {"MLCX": "x", "MLCX1": "x", "MLCX2": "x", "MLCY": "y"}
_JAW_PAIR, _LEAF_PAIRS, _Y_ORIENTATION = "130330", "130331", "130335"  # codes of DICOM PS3.16
_MAX_OVERLAP_CM = 0.05  # of opposed edges, which rounding can explain


@dataclass
class Findings:
    """What is gathered while a beam is read, to be raised only when it is to be computed."""

    unsupported: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Device:
    travel: Axis
    positions_cm: np.ndarray  # [control point, side, pair]
    boundaries_cm: np.ndarray | None = None  # None for jaws


def read_devices(
    beam: Item, points: list[Item], findings: Findings
) -> tuple[np.ndarray | None, np.ndarray | None, tuple[LeafBanks, ...]]:
    """The X jaws, the Y jaws and the layers of leaves."""
    read = _enhanced if beam.has("EnhancedRTBeamLimitingDeviceSequence") else _by_type
    devices = read(beam, points, findings)
    leaves = tuple(
        LeafBanks(d.travel, d.boundaries_cm, d.positions_cm) for d in devices if d.boundaries_cm is not None
    )
    if len({banks.travel for banks in leaves}) > 1:
        findings.unsupported.append("leaves that travel along both X and Y are not modelled")
    x_jaws, y_jaws = jaws = [_jaws_cm(devices, axis) for axis in ("x", "y")]
    open_sides = [axis for axis, positions in zip("XY", jaws, strict=True) if positions is None]
    if not leaves and open_sides:
        findings.unsupported.append(f"it has neither leaves nor {' and '.join(open_sides)} jaws")
    return x_jaws, y_jaws, leaves


def _jaws_cm(devices: list[_Device], axis: Axis) -> np.ndarray | None:
    """[control point, side]: what all the jaws along one axis leave open."""
    pairs = [d.positions_cm[:, :, 0] for d in devices if d.travel == axis and d.boundaries_cm is None]
    if not pairs:
        return None
    low, high = np.max(pairs, axis=0)[:, 0], np.min(pairs, axis=0)[:, 1]
    return np.column_stack([low, np.maximum(low, high)])


def _by_type(beam: Item, points: list[Item], findings: Findings) -> list[_Device]:
    """Devices that go by their RTBeamLimitingDeviceType, where ASYMX is X and ASYMY is Y."""

    def kind_of(item: Item) -> str:
        return item.text("RTBeamLimitingDeviceType").upper().removeprefix("ASYM")

    listed = beam.items("BeamLimitingDeviceSequence")
    if repeated := [kind for kind, count in Counter(map(kind_of, listed)).items() if count > 1]:
        findings.unsupported.append(f"two devices of the type {repeated[0]} are not modelled")
        return []
    declared, devices = {kind_of(item): item for item in listed}, []
    stated = [
        [(kind_of(item), item) for item in p.items("BeamLimitingDevicePositionSequence")] for p in points
    ]
    for kind in sorted({*declared, *(kind for items in stated for kind, _ in items)}):
        if kind not in _JAWS and kind not in _LEAVES:
            findings.unsupported.append(f"the beam limiting device {kind or 'of no type'} is not modelled")
            continue
        own = [[item for name, item in items if name == kind] for items in stated]
        positions = _positions_cm(points, own, "LeafJawPositions", kind, findings, is_jaw=kind in _JAWS)
        if positions is None:
            continue
        if kind in _JAWS:
            devices.append(_Device(_JAWS[kind], positions))
        elif kind not in declared:
            raise beam.error(f"{kind} has positions, but is not among its beam limiting devices")
        else:
            keywords = "LeafPositionBoundaries", "NumberOfLeafJawPairs"
            boundaries = _boundaries_cm(declared[kind], *keywords, kind, positions.shape[2], findings)
            devices += [] if boundaries is None else [_Device(_LEAVES[kind], positions, boundaries)]
    return devices


def _enhanced(beam: Item, points: list[Item], findings: Findings) -> list[_Device]:
    """Devices that go by their index (PS3.3 C.36.2.2.19 and 20), as Ethos and Halcyon plans may have."""
    listed = beam.items("EnhancedRTBeamLimitingDeviceSequence")
    declared = {item.integer("DeviceIndex"): item for item in listed}
    stated = [
        [
            (item.integer("ReferencedDeviceIndex"), item)
            for item in p.items("EnhancedRTBeamLimitingOpeningSequence")
        ]
        for p in points
    ]
    if len(declared) < len(listed):
        raise beam.error("two of its beam limiting devices have the same index")
    if unknown := {index for items in stated for index, _ in items} - set(declared):
        raise beam.error(f"device {min(unknown)} has positions, but is not among its beam limiting devices")
    devices = (
        _enhanced_device(item, points, [[o for n, o in items if n == index] for items in stated], findings)
        for index, item in declared.items()
    )
    return list(filter(None, devices))


def _enhanced_device(
    device: Item, points: list[Item], openings: list[list[Item]], findings: Findings
) -> _Device | None:
    name = device.text("DeviceLabel") or f"number {device.integer('DeviceIndex')}"
    kind, meaning = _code(device, "DeviceTypeCodeSequence")
    delimiters = next(iter(device.items("ParallelRTBeamDelimiterDeviceSequence")), device)
    turn_deg = device.number("BeamModifierOrientationAngle", 0) % 360
    faults = {
        f"is of the type {meaning or kind or 'none'}": kind not in (_JAW_PAIR, _LEAF_PAIRS),
        "has leaves that only open and shut": delimiters.text("ParallelRTBeamDelimiterOpeningMode")
        == "BINARY",
        f"is turned by {turn_deg:g}°": abs(turn_deg - 90 * round(turn_deg / 90)) > 0.01,
    }
    offsets_cm = np.zeros((len(points), 2))
    for index, own in enumerate(openings):
        if own and own[0].has("RTBeamLimitingDeviceOffset"):
            offsets_cm[index:] = own[0].numbers("RTBeamLimitingDeviceOffset", 2) / 10
    faults["moves across its leaves"] = kind == _LEAF_PAIRS and bool(np.ptp(offsets_cm[:, 1]) > 1e-3)
    quarters = round(turn_deg / 90) % 4
    label = _code(delimiters, "ParallelRTBeamDelimiterDeviceOrientationLabelCodeSequence")[0]
    faults["has an angle that contradicts its orientation"] = (
        bool(label) and (label == _Y_ORIENTATION) != quarters % 2
    )
    if fault := next((text for text, holds in faults.items() if holds), None):
        findings.unsupported.append(f"its beam limiting device {name} {fault}, which is not modelled")
        return None
    keyword = "ParallelRTBeamDelimiterPositions"
    positions = _positions_cm(points, openings, keyword, name, findings, is_jaw=kind == _JAW_PAIR)
    if positions is None:
        return None
    if np.abs(positions := positions + offsets_cm[:, :1, None]).max() > MAX_JAW_CM:
        raise device.error(f"its offset takes {name} beyond {MAX_JAW_CM:g} cm")
    # The device's own x, along which it travels, is the collimator's x, y, -x or -y.
    travel: Axis = "y" if quarters % 2 else "x"
    positions = -positions[:, ::-1] if quarters >= 2 else positions
    if kind == _JAW_PAIR:
        return _Device(travel, positions)
    keywords = "ParallelRTBeamDelimiterBoundaries", "NumberOfParallelRTBeamDelimiters"
    boundaries = _boundaries_cm(delimiters, *keywords, name, positions.shape[2], findings, offsets_cm[0, 1])
    if boundaries is not None and quarters in (1, 2):  # its own y is then the collimator's -x or -y
        boundaries, positions = -boundaries[::-1], positions[:, :, ::-1]
    return None if boundaries is None else _Device(travel, np.ascontiguousarray(positions), boundaries)


def _code(item: Item, keyword: str) -> tuple[str, str]:
    """A code's value and its meaning."""
    return next(
        ((code.text("CodeValue"), code.text("CodeMeaning")) for code in item.items(keyword)), ("", "")
    )


def _positions_cm(
    points: list[Item], stated: list[list[Item]], keyword: str, name: str, findings: Findings, *, is_jaw: bool
) -> np.ndarray | None:
    """[control point, side, pair] of one device, from what each control point states of it."""
    history: list[np.ndarray] = []
    for index, (point, items) in enumerate(zip(points, stated, strict=True)):
        size = 2 if is_jaw else history[0].size if history else None
        given = [v for item in items if (v := item.numbers_or_none(keyword, size)) is not None]
        if len(given) > 1 or (given and len(history) < index):
            raise point.error(
                f"{name} is given {'twice' if len(given) > 1 else 'here, but not at the start'}"
            )
        history += [_sides_cm(point, given[0] / 10, name)] if given else history[-1:]
    if not history:
        findings.unsupported.append(f"its device {name} has no positions")
    return np.array(history) if history else None


def _sides_cm(point: Item, values: np.ndarray, name: str) -> np.ndarray:
    if values.size % 2 or values.size > 2 * MAX_LEAF_PAIRS:
        raise point.error(f"{name} has {values.size} positions, which are not 1 to {MAX_LEAF_PAIRS} pairs")
    if (farthest := np.abs(values).max()) > MAX_JAW_CM:
        raise point.error(f"{name} stands {farthest:g} cm from the axis, beyond {MAX_JAW_CM:g} cm")
    sides = values.reshape(2, -1)
    if (overlap := (sides[0] - sides[1]).max()) > 0:
        if overlap > _MAX_OVERLAP_CM:
            raise point.error(f"the two sides of {name} cross by {overlap * 10:g} mm")
        sides[1] = sides.max(axis=0)
    return sides


def _boundaries_cm(
    device: Item,
    keyword: str,
    count_keyword: str,
    name: str,
    pairs: int,
    findings: Findings,
    shift_cm: float = 0,
) -> np.ndarray | None:
    if (boundaries := device.numbers_or_none(keyword)) is None:
        findings.unsupported.append(f"its leaves {name} have no {keyword}")
        return None
    boundaries, stated = boundaries / 10 + shift_cm, device.integer(count_keyword, pairs)
    if not stated == pairs == boundaries.size - 1:
        raise device.error(
            f"{name} is said to have {stated} leaf pairs, "
            f"but has positions for {pairs} and boundaries for {boundaries.size - 1}"
        )
    if np.diff(boundaries).min() <= 0 or np.abs(boundaries).max() > MAX_JAW_CM:
        raise device.error(f"the {keyword} of {name} do not ascend within ±{MAX_JAW_CM:g} cm")
    return boundaries
