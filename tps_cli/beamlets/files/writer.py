"""Writing a file of beamlet doses so that a run may be killed at any moment and resumed.

HDF5 does not survive a kill in mid-write. So each beam is first a small file of its own in a folder beside
the output, and only when all are there are they copied into the one file, which then takes its place.
"""

import errno
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tps_cli.beamlets.far_grid import FarGrid
from tps_cli.beamlets.files.reader import FORMAT_VERSION, KIND, beam_name, partial_folder, read_doses
from tps_cli.beamlets.job import BeamDoses, BeamletBeam
from tps_cli.core.errors import InputError
from tps_cli.core.notices import track, warn
from tps_cli.formats import hdf5
from tps_cli.formats.files import replacing

_PIECE = "beam of a tps beamlet file"
_CHUNK_VALUES = 250_000
_SPARE_BYTES = 20_000_000
_STRUCTURE_BYTES = 1_000_000


class BeamletWriter:
    def __init__(self, path: Path, fingerprint: str, beams: Sequence[BeamletBeam], far_grid: FarGrid) -> None:
        self._path, self._folder = path, partial_folder(path)
        self._fingerprint, self._beams, self._far_grid = fingerprint, beams, far_grid
        if (path.exists() and not path.is_file()) or (self._folder.exists() and not self._folder.is_dir()):
            cause = f"this is no ordinary file, or {self._folder.name} is in the way"
            raise InputError(cause, "Give the output another name.", file=path)

    def start(self) -> set[int]:
        """Begin anew: no beam is finished."""
        if pieces := self._pieces():
            warn(
                f"The {len(pieces)} finished beams of an interrupted run were discarded; `resume` keeps them."
            )
        self._clear()
        with self._writing(self._folder / "probe", 0):  # so that a folder that cannot be written is found now
            pass
        (self._folder / "probe").unlink()
        return set()

    def resume(self) -> set[int]:
        """The beams that an interrupted run finished. A damaged one does not count."""
        done = set()
        for piece in track(self._pieces(), "Checking the finished beams"):
            number, fingerprint = int(piece.stem), self._fingerprint
            with suppress(InputError), hdf5.reading(piece, _PIECE, FORMAT_VERSION, "") as file:
                if (fingerprint := hdf5.text_attribute(file, "fingerprint")) == self._fingerprint:
                    read_doses(file["beam"], len(self._beams[number]), self._far_grid)
                    done.add(number)
            if fingerprint != self._fingerprint:
                raise InputError(
                    "the interrupted run had another patient, model, release of tps, beams or options",
                    "Repeat its command exactly, or leave out `resume` to start again.",
                    file=self._folder,
                )
        if not done:
            warn("There was nothing to resume, so all beams were computed.")
        return done or self.start()

    def add(self, number: int, doses: BeamDoses) -> None:
        beam, arrays = self._beams[number], vars(doses)
        with self._writing(self._piece(number), sum(array.nbytes for array in arrays.values())) as file:
            hdf5.mark(file, _PIECE, FORMAT_VERSION)
            group = file.create_group("beam")
            hdf5.set_attributes(group, **asdict(beam.geometry))
            for name, values in {"edges_cm": beam.edges_cm, **arrays}.items():
                _store(group, name, values)

    def finish(self, rois: Mapping[str, Callable[[], np.ndarray]], about: Mapping[str, Any]) -> None:
        """Put the whole file in place of any earlier one. Each ROI's mask is made when its turn comes."""
        far_grid, whole = self._far_grid, self._folder / "whole"
        pieces = [self._piece(number) for number in range(len(self._beams))]
        with self._writing(whole, sum(piece.stat().st_size for piece in pieces)) as file:
            hdf5.mark(file, KIND, FORMAT_VERSION)
            hdf5.write_json(file, "about", about)
            for name, grid in (("grid", far_grid.dose_grid), ("far_grid", far_grid.nodes)):
                file.create_group(name).attrs.update(asdict(grid))
            _store(file, "far_grid/nodes", far_grid.used)
            _store(file, "body", far_grid.body.astype(np.uint8), compression="gzip")
            masks, beams = file.create_group("rois"), file.create_group("beams")
            for number, (name, mask) in enumerate(rois.items()):
                dataset = _store(masks, str(number), mask().astype(np.uint8), compression="gzip")
                hdf5.set_attributes(dataset, name=json.dumps(name))
            for number, piece in enumerate(track(pieces, "Joining the beams")):
                with h5py.File(piece, "r", locking=False) as source:
                    if hdf5.text_attribute(source, "fingerprint") != self._fingerprint:
                        raise InputError(
                            "another run is writing it too", "Give each its own.", file=self._path
                        )
                    source.copy("beam", beams, beam_name(number))
        whole.replace(self._path.resolve())
        self._clear()

    def _piece(self, number: int) -> Path:
        return self._folder / f"{beam_name(number)}.h5"

    def _pieces(self) -> list[Path]:
        return sorted(self._folder.glob("[0-9]" * len(beam_name(0)) + ".h5"))

    def _clear(self) -> None:
        """Remove what a run leaves in the folder, and nothing else."""
        for path in [*self._pieces(), *self._folder.glob(".*.part"), self._folder / "whole"]:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()

    @contextmanager
    def _writing(self, path: Path, size: int) -> Iterator[h5py.File]:
        """HDF5 does not recover well from a full disk, so the room is checked first."""
        with replacing(path) as scratch:
            _try_room(scratch, int(1.05 * size))
            try:
                with hdf5.create(scratch) as file:
                    hdf5.set_attributes(file, fingerprint=self._fingerprint)
                    yield file
            except RuntimeError as error:
                if "errno = " not in str(error):  # how HDF5 reports a write that failed on closing
                    raise
                raise OSError(errno.EIO, "") from None


def _try_room(scratch: Path, size: int) -> None:
    """Free space says nothing of a quota, or of the largest file that the disk allows."""
    if shutil.disk_usage(scratch.parent).free < size + _SPARE_BYTES:
        raise OSError(errno.ENOSPC, "")
    with scratch.open("wb") as file:
        file.truncate(size + _STRUCTURE_BYTES)
        if hasattr(os, "posix_fallocate"):  # there, truncating takes no room
            try:
                os.posix_fallocate(file.fileno(), 0, size + _STRUCTURE_BYTES)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise


def _store(group: h5py.Group, name: str, values: np.ndarray, **filters: str) -> h5py.Dataset:
    """With checksums, in equal chunks of whole rows."""
    if not values.size:
        return group.create_dataset(name, data=values)
    parts = -(-values.size // _CHUNK_VALUES)
    chunks = (-(-len(values) // parts), *values.shape[1:])
    return group.create_dataset(name, data=values, chunks=chunks, fletcher32=True, **filters)
