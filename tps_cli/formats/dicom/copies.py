"""Knowing an object that was sent twice, whatever the archives on its way did to it."""

from typing import Any

import numpy as np
from pydicom.tag import Tag

from tps_cli.formats.dicom.dataset import Item, quietly, stored_pixels

_MEANING_GROUPS = {0x0028, 0x3002, 0x3004, 0x3006, 0x300A, 0x300C, 0x5200}  # pixels, and radiotherapy
_TAGS = set(map(Tag, ("PatientID", "FrameOfReferenceUID", "ImagePositionPatient", "ImageOrientationPatient")))


def is_copy(one: Item, other: Item) -> bool:
    """Whether two files hold the same patient's same data, in any transfer syntax."""
    if _meaning(one) != _meaning(other):
        return False
    return not one.has("Rows") or np.array_equal(stored_pixels(one), stored_pixels(other))


def _meaning(item: Item) -> Any:
    try:
        with quietly():
            return _values(item.dataset, top=True)
    except Exception:  # pydicom decodes on first use; a damaged file is known only by its bytes
        return [getattr(element, "value", None) for element in item.dataset.values()]


def _values(dataset: Any, *, top: bool = False) -> list[Any]:
    kept = (
        dataset[tag]
        for tag in sorted(dataset.keys())
        if not tag.is_private and tag.element and (not top or tag.group in _MEANING_GROUPS or tag in _TAGS)
    )
    return [(e.tag, list(map(_values, e.value)) if e.VR == "SQ" else e.value) for e in kept if not e.is_empty]
