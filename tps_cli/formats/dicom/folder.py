"""Finding a case's files by their content, in any layout of folders."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydicom import uid

from tps_cli.core.errors import InputError
from tps_cli.core.notices import track, warn
from tps_cli.formats.dicom.archives import files_in_archive, is_archive
from tps_cli.formats.dicom.copies import is_copy
from tps_cli.formats.dicom.dataset import Item, modality_of, open_header
from tps_cli.formats.dicom.dose_parts import whole_doses

MAX_FILES = 50_000
_WANTED = ("CT", "RTSTRUCT", "RTPLAN", "RTDOSE")
_CT_CLASSES = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage, "")
_COPY_AGAIN = "Copy it again, or take it out of the folder."
_NAME_KEYWORDS = ("RTPlanLabel", "RTPlanName", "StructureSetLabel", "SeriesDescription")


@dataclass(frozen=True, eq=False)
class Entry:
    """One object in a folder: a plan, a structure set, or all the files of a dose or of a CT series."""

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
        named = self.headers[:1] if self.modality == "CT" else self.headers
        return any(str(choice) == header.path.name for header in named) or any(
            os.path.realpath(path) in places for path in paths
        )

    def __str__(self) -> str:
        notes = [*self.names[:1], self.header.text("DoseSummationType")]
        notes += [f"{len(self.headers)} {'slices' if self.modality == 'CT' else 'files'}"] * (
            len(self.headers) > 1
        )
        return f"{self.path} ({', '.join(filter(None, notes)) or self.modality})"


def scan_folder(folder: Path) -> list[Entry]:
    """Every CT series, RTSTRUCT, RTPLAN and RTDOSE below a folder or in a zip archive. Copies count once.

    The archives in a folder are opened only when it holds none of these otherwise.
    """
    if not folder.is_dir() and not is_archive(folder):
        cause = "this is neither a folder nor a zip archive" if folder.exists() else "there is no such folder"
        raise InputError(cause, "Name the folder that holds the case's DICOM files.", file=folder)
    files = _files_below(folder) if folder.is_dir() else [folder]
    if entries := _entries(files):
        return entries
    archives = [
        path for path in files if is_archive(path) and (path == folder or path.suffix.lower() == ".zip")
    ]
    packed = [path for archive in archives for path in files_in_archive(archive)]
    if len(packed) > MAX_FILES:
        raise InputError(f"it holds over {MAX_FILES:,} files", "Name the export of one case.", file=folder)
    return _entries(packed)


def _entries(files: list[Path]) -> list[Entry]:
    seen: dict[object, list[Item]] = defaultdict(list)
    entries, doses, series = [], [], defaultdict(list)
    for path in track(files, "Finding the case's files"):
        header = open_header(path)
        if header is None or not _is_wanted(header):
            continue
        modality, instance = modality_of(header), header.text("SOPInstanceUID")
        # A slice that is sent again may have been given a new UID.
        key = (header.text("SeriesInstanceUID"), _place(header)) if modality == "CT" else instance
        if any(is_copy(header, other) for other in seen[key][:3]):
            continue
        seen[key].append(header)
        if modality == "CT":
            series[header.text("SeriesInstanceUID")].append(header)
        elif modality == "RTDOSE":
            doses.append(header)
        else:
            entries.append(Entry(modality, instance, (header,)))
    entries += [Entry("RTDOSE", parts[0].text("SOPInstanceUID"), parts) for parts in whole_doses(doses)]
    entries.sort(key=lambda entry: entry.path)
    return entries + [Entry("CT", key, tuple(headers)) for key, headers in series.items()]


def _place(header: Item) -> object:
    with suppress(InputError):  # it is refused by name if its series is ever read
        return tuple(header.numbers("ImagePositionPatient", 3).round(2).tolist())
    return header.text("SOPInstanceUID")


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
