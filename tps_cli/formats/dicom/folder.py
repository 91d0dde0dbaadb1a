"""Finding a case's files by their content, in any layout of folders."""

import filecmp
import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from pydicom import uid

from tps_cli.core.errors import InputError
from tps_cli.core.notices import track, warn
from tps_cli.formats.dicom.dataset import Item, modality_of, open_header

MAX_FILES = 50_000
_WANTED = ("CT", "RTSTRUCT", "RTPLAN", "RTDOSE")
_CT_CLASSES = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage, "")
_COPY_AGAIN = "Copy it again, or take it out of the folder."
_NAME_KEYWORDS = ("RTPlanLabel", "RTPlanName", "StructureSetLabel", "SeriesDescription")


@dataclass(frozen=True, eq=False)
class Entry:
    """One object in a folder: a plan, a structure set, a dose, or a whole CT series."""

    modality: str
    uid: str  # the instance's, or the series'
    headers: tuple[Item, ...]

    @property
    def header(self) -> Item:
        return self.headers[0]

    @property
    def path(self) -> Path:
        return self.header.path

    @property
    def names(self) -> list[str]:
        return [name for name in map(self.header.text, _NAME_KEYWORDS) if name]

    @property
    def frame_uids(self) -> set[str]:
        rois = self.header.items("StructureSetROISequence") if self.modality == "RTSTRUCT" else []
        found = {roi.text("ReferencedFrameOfReferenceUID") for roi in rois} - {""}
        return found or {self.header.text("FrameOfReferenceUID")} - {""}

    @property
    def referenced_series(self) -> set[str]:
        return {
            series.text("SeriesInstanceUID")
            for frame in self.header.items("ReferencedFrameOfReferenceSequence")
            for study in frame.items("RTReferencedStudySequence")
            for series in study.items("RTReferencedSeriesSequence")
        } - {""}

    def is_called(self, choice: str | Path, folder: Path) -> bool:
        """By its UID, its label, or one of its files or their folder, from here or from the case's folder."""
        if str(choice) == self.uid or str(choice).casefold() in map(str.casefold, self.names):
            return True
        places = {os.path.realpath(base / choice) for base in (Path(), folder)}
        paths = (path for header in self.headers for path in (header.path, header.path.parent))
        return str(choice) == self.path.name or any(os.path.realpath(path) in places for path in paths)

    def __str__(self) -> str:
        notes = [*self.names[:1], self.header.text("DoseSummationType")]
        notes += [f"{len(self.headers)} slices"] if self.modality == "CT" else []
        return f"{self.path} ({', '.join(filter(None, notes)) or self.modality})"


def scan_folder(folder: Path) -> list[Entry]:
    """Every CT series, RTSTRUCT, RTPLAN and RTDOSE below a folder. Copies count once."""
    if not folder.is_dir():
        cause = "this is a file, not a folder" if folder.exists() else "there is no such folder"
        raise InputError(cause, "Name the folder that holds the case's DICOM files.", file=folder)
    seen: dict[str, list[Path]] = defaultdict(list)
    entries, series = [], defaultdict(list)
    for path in track(_files_below(folder), "Finding the case's files"):
        header = open_header(path)
        if header is None or not _is_wanted(header):
            continue
        instance = header.text("SOPInstanceUID")
        if any(filecmp.cmp(path, other, shallow=False) for other in seen[instance][:3]):
            continue
        seen[instance].append(path)
        if modality_of(header) == "CT":
            series[header.text("SeriesInstanceUID")].append(header)
        else:
            entries.append(Entry(modality_of(header), instance, (header,)))
    return entries + [Entry("CT", key, tuple(headers)) for key, headers in series.items()]


def _is_wanted(header: Item) -> bool:
    modality = modality_of(header)
    if not modality and header.dataset.preamble is not None:
        meta = Item(header.dataset.file_meta, header.path)
        if (
            meta.text("MediaStorageSOPClassUID") != uid.MediaStorageDirectoryStorage
            and len(header.dataset) < 8
        ):
            raise header.error("the file is cut short", _COPY_AGAIN)
    if modality == "CT":  # scout views, dose reports and raw data carry that modality too
        if header.text("SOPClassUID") not in _CT_CLASSES or "LOCALIZER" in header.text("ImageType").upper():
            return False
        if not header.has("Rows"):
            raise header.error("the file is cut short", _COPY_AGAIN)
    if modality == "RTDOSE" and header.has("DVHSequence"):
        return header.has("Rows")
    return modality in _WANTED


def _files_below(folder: Path) -> list[Path]:
    def unreadable(error: OSError) -> None:
        warn(f"{error.filename} cannot be read ({error.strerror}), so its files are not part of the case.")

    files: list[Path] = []
    visited: set[Path] = set()
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        if Path(parent).resolve() in visited:  # links may form a loop
            folders.clear()
            continue
        visited.add(Path(parent).resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
        if len(files) + len(visited) > MAX_FILES:
            raise InputError(
                f"it holds over {MAX_FILES:,} files", "Name the folder of one case.", file=folder
            )
    return [path for path in files if path.is_file()]
