"""Where the body is: which ROI outlines it, or without one where the CT shows it."""

import numpy as np
from scipy import ndimage

from tps_cli.core.errors import InputError
from tps_cli.core.grid import Volume
from tps_cli.core.notices import warn
from tps_cli.core.structures import Roi, StructureSet

BODY_NAMES = ("body", "external", "patient", "outline", "outer contour", "skin")
THRESHOLD_HU = -850  # above foam, yet below lung, which a slab phantom shows to the air
_COARSE_CM = 0.3  # what is thinner than three such voxels is a couch shell, a mask or a cable
_SMALLEST_PART = 0.05  # of the largest: an arm stays and a marker goes


def body_roi(structures: StructureSet, name: str | None = None) -> Roi | None:
    """The ROI named, else the one of type EXTERNAL, else one with a body's usual name."""
    if name is not None:
        return structures.find(name)
    drawn = [roi for roi in structures.rois if not roi.is_empty]
    external = [roi for roi in drawn if roi.kind == "EXTERNAL"]
    if len(external) > 1:
        names = ", ".join(roi.name for roi in external)
        raise InputError(f"several ROIs are EXTERNAL: {names}", "Choose with --body.", file=structures.path)
    if external:
        return external[0]
    named = next((roi for usual in BODY_NAMES for roi in drawn if roi.name.casefold() == usual), None)
    if named:
        warn(f"No ROI has the type EXTERNAL; {named.name} is taken as the body. Choose another with --body.")
    return named


def find_body(ct: Volume) -> Volume:
    """A mask of the large, thick parts of a CT, with the cavities that each slice encloses."""
    steps = [max(round(_COARSE_CM / spacing), 1) for spacing in ct.grid.spacing_cm[::-1]]
    coarse = ct.values[:: steps[0], :: steps[1], :: steps[2]] > THRESHOLD_HU
    square = np.ones((1, 3, 3), bool)
    labels, count = ndimage.label(ndimage.binary_opening(coarse, square))
    if not count:
        raise InputError("no body is found in the CT", "Export its RTSTRUCT, and name the body with --body.")
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    near = ndimage.maximum_filter((sizes >= _SMALLEST_PART * sizes.max())[labels], size=(3, 5, 5))
    body = np.empty(ct.grid.shape, bool)
    rows, columns = (np.arange(ct.grid.shape[axis]) // steps[axis] for axis in (1, 2))
    for index, numbers in enumerate(ct.values):
        body[index] = _filled((numbers > THRESHOLD_HU) & near[index // steps[0]][rows][:, columns])
    return Volume(ct.grid, body)


def _filled(mask: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return labels[1:-1, 1:-1] != labels[0, 0]
