"""What free text says of a scan. Most formats lack a tag for something, so people write it into a name."""

import re

from tps_cli.formats.tables import parse_number

DYNAMIC_WEDGE = "dynamic"

_FLATTENED = re.compile(r"(?<![a-z])(?:w?ff|no[nt]?.?fff|flattened|with.flattening)(?![a-z])", re.I)
_UNFLATTENED = re.compile(r"fff|unflat|filter.?free|\d ?uf(?![a-z])", re.I)
_NO_WEDGE = re.compile(r"\s*($|-|no|open|undef|out|n/?a\b)", re.I)
_DYNAMIC = re.compile(r"dynamic|virtual|enhanced|soft|(?<![a-z])(?:e?dw|vw)(?![a-z])", re.I)
_WEDGE_IN_NAME = re.compile(
    r"(?<!no.)(?<!non.)(?<!un)(?<!without.)wedge(?![\W_]*(?:no|open|0+(?!\d)))"
    r"|(?<![a-z])(?:e?dw|[hmv]?w)[ _-]?(?:10|15|20|25|30|45|60)(?![\d.x])",
    re.I,
)
# A number that is no energy, field size, length or part of a date.
_ANGLE = re.compile(
    r"(?<![\d.,x×*])(?<!ssd)(?<!ssd.)(\d\d?(?:[.,]\d+)?)(?![\d/]|[.-]\d| ?(?:[x×*]|mv|fff|[cm]m))", re.I
)
_LEAVES = re.compile(r"(?<![a-z])(?<!no.)(?<!without.)mlc(?![a-z])(?!.{0,3}(?:retr|park|open|out))", re.I)
_ARRAYS = re.compile(
    r"starcheck|octavius|seven29|2d.?array|matrixx|star.?track|profiler|mapcheck|quickcheck", re.I
)
# The sensitive width across the stem, in mm, as the makers state it. The first that fits is taken.
_DETECTORS_MM = {
    r"razor.?(?:nano|chamber)|cc.?003|cc.?01(?!\d)|31006|31014|31023": 2.0,
    r"[ci]c.?04|a1sl": 4.0,
    r"cc.?(?:08|13|25)|ic.?1[05]": 6.0,
    r"31021|semiflex.?3d|snc.?125": 4.8,
    r"31002|31003|31010|31013|semiflex": 5.5,
    r"31015|31016|31022|pinpoint.?3d": 2.9,
    r"pinpoint|[pe]fd": 2.0,
    r"farmer|30013|fc.?65": 6.1,
    r"31018|microlion": 2.5,
    r"60019|(?:micro)?diamond": 2.2,
    r"60022|60023|microsilicon": 1.5,
    r"(?<!field.)edge": 0.8,
    r"sfd|razor": 0.6,
    r"600(?:08|12|16|17|18)|diode": 1.1,  # other diodes are from 0.6 to 2 mm
}
_RADIUS_MM = (0.2, 7.5)  # tanks state 0 for an unknown radius, and some nonsense


def names_fff(*remarks: str) -> bool | None:
    """True for unflattened and False for flattened, unless the remarks say neither or both."""
    text = " ".join(remarks)
    unflattened, flattened = bool(_UNFLATTENED.search(_FLATTENED.sub(" ", text))), _FLATTENED.search(text)
    return None if unflattened == bool(flattened) else unflattened


def wedge_of_entry(entry: str, angle_deg: float | None = None) -> str | None:
    """The wedge that an entry for one names: None for an open field, and empty for one with no name."""
    number = re.match(r"\s*[+-]?\d*[.,]?\d+", entry[:40])
    if parse_number(number[0]) == 0 if number else _NO_WEDGE.match(entry):
        return None
    return _wedge_name(entry, angle_deg)


def wedge_in_name(text: str) -> str | None:
    """The same for a title or a file's name, which need not speak of a wedge at all."""
    if not (found := _WEDGE_IN_NAME.search(text)):
        return None
    before = re.search(r"(\d\d)[\W_]*(?:deg[a-z]*)?[\W_]*(?:[a-z]+[\W_]+)?$", text[: found.start()], re.I)
    after = _wedge_name(text[found.start() :][:30], None)
    if _DYNAMIC.search(text):
        return DYNAMIC_WEDGE
    angle = after.rstrip("UL") or (before[1] if before and before[1] in ("15", "30", "45", "60") else "")
    return angle and angle + _mount(text)


def _wedge_name(text: str, angle_deg: float | None) -> str:
    """Its angle, so that `W45`, `45°` and `Wedge 45` are one wedge."""
    if _DYNAMIC.search(text):
        return DYNAMIC_WEDGE
    if not angle_deg and (found := _ANGLE.search(text)):
        angle_deg = parse_number(found[1])
    return f"{abs(angle_deg):g}{_mount(text)}" if angle_deg else ""


def _mount(text: str) -> str:
    """Varian has an upper and a lower wedge of each angle."""
    return next((word[0].upper() for word in ("upper", "lower") if word in text.casefold()), "")


def shaper_named(*remarks: str) -> str | None:
    """`leaves` or `jaws`, where the remarks say which shaped the field."""
    text = " ".join(remarks)
    return "leaves" if _LEAVES.search(text) else "jaws" if re.search(r"(?i)(?<![a-z])jaws", text) else None


def medium_named(stated: str, *devices: str) -> str:
    """An array has build-up of its own, even where the file calls that water."""
    return "a detector array" if _ARRAYS.search(" ".join(devices)) else stated.lower() or "water"


def detector_width_mm(name: str, radius_mm: float | None = None) -> float | None:
    """From the stated radius, else from the model. None for a chamber of no known model."""
    if radius_mm and _RADIUS_MM[0] <= radius_mm <= _RADIUS_MM[1]:
        return round(2 * radius_mm, 3)
    known = (mm for model, mm in _DETECTORS_MM.items() if re.search(rf"(?i)(?<![a-z\d])(?:{model})", name))
    return next(known, None)
