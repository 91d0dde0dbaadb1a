"""Reading a file of beamlet doses. Its layout is in docs/beamlets.md."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array, hstack

from tps_cli.beamlets.far_grid import FarGrid
from tps_cli.beamlets.job import BeamletBeam
from tps_cli.beamlets.matrix import DoseMatrix
from tps_cli.core.errors import InputError
from tps_cli.core.geometry import BeamGeometry, PatientPosition
from tps_cli.core.grid import Grid, Volume
from tps_cli.core.notices import track
from tps_cli.core.timing import untimed
from tps_cli.formats import hdf5

KIND, FORMAT_VERSION = "tps beamlet file", 1
_REMEDY = "Make it with `tps compute-beamlets`."


def partial_folder(path: Path) -> Path:
    """Where the finished beams wait until the file is whole."""
    target = path.resolve()
    return target.with_name(f"{target.name}.partial")


def beam_name(number: int) -> str:
    return f"{number:05}"


@dataclass(frozen=True, eq=False)
class BeamletFile:
    """What a file holds. Doses and masks are read only when they are asked for."""

    path: Path
    far_grid: FarGrid
    beams: tuple[BeamletBeam, ...]
    roi_names: tuple[str, ...]
    nonzeros: int
    fingerprint: str  # of everything that decides the doses
    about: dict[str, Any]  # how they were computed, and for whom

    @property
    def grid(self) -> Grid:
        return self.far_grid.dose_grid

    @property
    def body(self) -> np.ndarray:
        return self.far_grid.body

    @cached_property
    def first_columns(self) -> np.ndarray:
        """[beam + 1]: each beam's first beamlet among all, and at the end their count."""
        return np.cumsum([0, *map(len, self.beams)])

    @property
    def count(self) -> int:
        return int(self.first_columns[-1])

    def roi(self, name: str) -> np.ndarray:
        """[z, y, x]: the voxels whose centre lies in it."""
        if name not in self.roi_names:
            raise InputError(
                f"there is no ROI {name!r}", f"It has: {', '.join(self.roi_names) or 'none'}.", file=self.path
            )
        with _reading(self.path) as file:
            return _mask(file[f"rois/{self.roi_names.index(name)}"], self.grid)

    def radii_cm(self, beam: int) -> np.ndarray:
        """The context radius of each of a beam's beamlets."""
        with _reading(self.path) as file:
            return file[f"beams/{beam_name(beam)}/radii_cm"][()]

    def matrix(self, *, voxels: np.ndarray | None = None, beams: Sequence[int] | None = None) -> DoseMatrix:
        """With the rows of a mask [z, y, x] and the columns of some beams, counted from 0; by default all."""
        if voxels is not None and np.shape(voxels) != self.grid.shape:
            raise InputError(
                f"the mask has the shape {np.shape(voxels)}", f"The grid's is {self.grid.shape}."
            )
        beams = range(len(self.beams)) if beams is None else beams
        if not len(beams) or not all(0 <= number < len(self.beams) for number in beams):
            raise InputError("those are not the file's beams", f"Choose from 0 to {len(self.beams) - 1}.")
        rows = None if voxels is None else np.flatnonzero(voxels)
        nears, fars = zip(
            *((near if rows is None else near[rows], far) for near, far in self._parts(beams)), strict=True
        )
        return DoseMatrix(hstack(nears, format="csc"), np.vstack(fars), self.far_grid, rows)

    def dose(self, weights_mu: np.ndarray, *, far: bool = True) -> Volume:
        """The weighted sum in Gy, read one beam at a time."""
        weights = np.split(np.asarray(weights_mu, np.float32).reshape(self.count), self.first_columns[1:-1])
        used = [number for number, own in enumerate(weights) if own.any()]
        near_gy, far_gy = np.zeros(self.body.size), np.zeros(self.far_grid.used.size)
        for number, (near_part, far_part) in zip(
            track(used, "Adding the beams"), self._parts(used), strict=True
        ):
            near_gy += near_part @ weights[number]
            far_gy += weights[number] @ far_part
        total = near_gy.reshape(self.grid.shape) + (self.far_grid.upsample(far_gy) if far else 0)
        return Volume(self.grid, total.astype(np.float32))

    def _parts(self, numbers: Sequence[int]) -> Iterator[tuple[csc_array, np.ndarray]]:
        for number in numbers:
            with untimed(), _reading(self.path) as file:
                if hdf5.text_attribute(file, "fingerprint") != self.fingerprint:
                    raise InputError(
                        "it has been replaced since it was opened", "Open it again.", file=self.path
                    )
                parts = read_doses(file[f"beams/{beam_name(number)}"], len(self.beams[number]), self.far_grid)
            yield parts


def open_beamlets(path: PathLike[str] | str) -> BeamletFile:
    """Open the beamlet file at `path`. Its doses are read only when they are asked for."""
    path = Path(path)
    if not path.exists() and partial_folder(path).is_dir():
        raise InputError("its calculation was interrupted", "Repeat that command with `resume`.", file=path)
    with _reading(path) as file:
        grid = _grid(file["grid"])
        far_grid = FarGrid(
            _grid(file["far_grid"]), grid, _mask(file["body"], grid), file["far_grid/nodes"][()]
        )
        if not 0 <= far_grid.used.min() <= far_grid.used.max() < math.prod(far_grid.nodes.counts):
            raise ValueError("a far node lies outside its grid")
        groups = [file[f"beams/{beam_name(number)}"] for number in range(len(file["beams"]))]
        return BeamletFile(
            path,
            far_grid,
            tuple(map(_beam, groups)),
            tuple(json.loads(file[f"rois/{number}"].attrs["name"]) for number in range(len(file["rois"]))),
            sum(group["near_gy"].size for group in groups),
            hdf5.text_attribute(file, "fingerprint"),
            dict(hdf5.read_json(file["about"])),
        )


def read_doses(group: h5py.Group, count: int, far_grid: FarGrid) -> tuple[csc_array, np.ndarray]:
    """One beam's near and far part. Raises ValueError rather than let SciPy index out of bounds."""
    doses, voxels, starts, far_gy = (group[name][()] for name in ("near_gy", "voxels", "starts", "far_gy"))
    if voxels.dtype.kind not in "iu" or starts.dtype.kind not in "iu":
        raise ValueError("an index is no whole number")
    near = csc_array((doses, voxels, starts.astype(np.int32)), shape=(far_grid.body.size, count))
    near.check_format()
    if far_gy.shape != (count, far_grid.used.size):
        raise ValueError("a far part has the wrong size")
    if not all(0 <= part.min(initial=0) <= part.max(initial=0) < np.inf for part in (doses, far_gy)):
        raise ValueError("a dose is negative or not finite")
    return near, far_gy


def _reading(path: Path) -> AbstractContextManager[h5py.File]:
    return hdf5.reading(path, KIND, FORMAT_VERSION, _REMEDY)


def _grid(group: h5py.Group) -> Grid:
    origin_cm, spacing_cm, counts = (group.attrs[name] for name in ("origin_cm", "spacing_cm", "counts"))
    if not (origin_cm.shape == spacing_cm.shape == counts.shape == (3,) and counts.dtype.kind in "iu"):
        raise ValueError("a grid does not have three axes")
    return Grid(*(tuple(values.tolist()) for values in (origin_cm, spacing_cm, counts)))


def _mask(dataset: h5py.Dataset, grid: Grid) -> np.ndarray:
    if dataset.shape != grid.shape:
        raise ValueError("a mask has the wrong size")
    return dataset[()].astype(bool)


def _beam(group: h5py.Group) -> BeamletBeam:
    attrs = group.attrs
    numbers = {name: float(attrs[name]) for name in ("gantry_deg", "collimator_deg", "couch_deg", "sad_cm")}
    numbers |= {name: float(attrs.get(name, 0)) for name in ("pitch_deg", "roll_deg")}
    position = PatientPosition(hdf5.text_attribute(group, "position"))
    geometry = BeamGeometry(tuple(attrs["isocentre_cm"].tolist()), position=position, **numbers)
    return BeamletBeam(geometry, group["edges_cm"][()].reshape(-1, 4))
