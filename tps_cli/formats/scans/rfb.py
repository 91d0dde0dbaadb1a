"""IBA rfb: the little-endian object archive of OmniPro-Accept 6, in mm."""

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.formats.scans.scan import MAX_MAGNITUDE, Scan, Track, track_of
from tps_cli.formats.scans.words import DYNAMIC_WEDGE, detector_width_mm, names_fff, shaper_named

NAME = "IBA rfb"

_NEW_CLASS, _KNOWN_CLASS, _LONG_STRING, _OPEN_FIELD = 0xFFFF, 0x8000, 0xFF, -1
_MOVING_JAW_WEDGES = (1, 2, 3)  # dynamic, enhanced and virtual
_CURVE_LISTS, _DEPTH_DOSE_LIST = 9, 3
_RADIATIONS = {0: "photon", 1: "electron"}
_MEDIA = {0: "air", 1: "water"}


def recognises(content: bytes) -> bool:
    return content[1:9] == b"Version:" and content[0] in range(9, 32) and content[0] not in b"\n\r"


class _Archive:
    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self._content, self._offset = path, content, 0
        self.version = "unknown"
        self.version = self.string().removeprefix("Version:")

    def error(self, cause: str) -> InputError:
        return InputError(
            f"at byte {self._offset}, {cause}",
            f"Copy it again, or export it as ASCII. Its version is {self.version!r}; 6.2 to 6.6 are known.",
            file=self.path,
        )

    def take(self, size: int) -> bytes:
        if self._offset + size > len(self._content):
            self._offset = len(self._content)
            raise self.error("the file is truncated")
        self._offset += size
        return self._content[self._offset - size : self._offset]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack(f"<{layout}", self.take(struct.calcsize(f"<{layout}")))
        if not all(abs(value) <= MAX_MAGNITUDE for value in values):
            raise self.error("a number is damaged")
        return values

    def count(self) -> int:
        return int(self.unpack("H")[0])

    def string(self) -> str:
        size = self.take(1)[0]
        return self.take(self.count() if size == _LONG_STRING else size).decode("cp1252", errors="replace")

    def begin_object(self) -> None:
        tag = self.count()
        if tag == _NEW_CLASS:
            self.take(2)
            if (name := self.take(self.count())) not in (b"CBeam", b"CProfileCurve", b"CDepthDoseCurve"):
                raise self.error(f"there is an object of the unknown class {name[:40].decode('latin-1')!r}")
        elif not tag & _KNOWN_CLASS:
            raise self.error("the layout is not the known one")


def read(path: Path, content: bytes) -> Iterator[Scan]:
    archive = _Archive(path, content)
    for _ in range(archive.count()):
        yield from _beam(archive)
    archive.take(2)


def _beam(archive: _Archive) -> Iterator[Scan]:
    archive.begin_object()
    machine = archive.string()
    energy, particle, wedge, angle, gantry, collimator, ssd, sad = archive.unpack("2xdhh2xh2xh2xh2xd2xd")
    archive.string()  # the applicator
    (medium,) = archive.unpack("h")
    for _ in range(4):
        archive.string()  # the clinic's contact details
    y1, y2, x1, x2 = archive.unpack("2xd2xd2xd2xd2x")
    name = DYNAMIC_WEDGE if wedge in _MOVING_JAW_WEDGES else str(abs(angle) or "")  # it may state no angle
    beam = Scan(
        archive.path,
        None,
        NAME,
        field_cm=(round(abs(x2 - x1) / 10, 6), round(abs(y2 - y1) / 10, 6)),
        field_offset_cm=math.hypot(x1 + x2, y1 + y2) / 20,
        ssd_cm=round(ssd / 10, 6),
        sad_cm=round(sad / 10, 6),
        radiation=_RADIATIONS.get(particle, "other"),
        energy=energy,
        wedge=None if wedge == _OPEN_FIELD else name,
        medium=_MEDIA.get(medium, "another medium"),
        gantry_deg=gantry,
        collimator_deg=collimator,
        machine=machine,
    )
    try:
        for curve_list in range(_CURVE_LISTS):
            for _ in range(archive.count()):
                yield _curve(archive, curve_list, beam)
    except InputError:
        yield beam  # which shows whether what is lost is wanted
        raise


def _curve(archive: _Archive, curve_list: int, beam: Scan) -> Scan:
    archive.begin_object()
    archive.take(41)
    texts = []  # calibration date, detector, operator, comment, two ranges and the setup comment
    for gap in (8, 2, 0, 128, 0, 62, 108):
        texts.append(archive.string())
        archive.take(gap)
    ends_cm = np.reshape(archive.unpack("6d"), (2, 3)) / 10
    count = archive.count()
    if count == 0:
        raise archive.error("a curve has no points")
    position_mm, dose = np.reshape(archive.unpack(f"{2 * count}d"), (count, 2)).T
    planned = track_of(*ends_cm.T) if curve_list <= _DEPTH_DOSE_LIST else Track("other", position_mm)
    track = planned._replace(position_cm=position_mm / 10)
    return replace(
        beam,
        **track._asdict(),
        dose=dose,
        fff=names_fff(beam.machine, texts[3], texts[6]),
        detector=texts[1].strip(),
        detector_mm=detector_width_mm(texts[1]),
        shaped_by=shaper_named(texts[3], texts[6]),
    )
