"""Which image belongs to which beam: by hand, else by reference, else by angle, and never by guess."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from enum import StrEnum
from functools import lru_cache
from itertools import combinations
from pathlib import Path

import numpy as np

from tps_cli.core.errors import InputError
from tps_cli.core.notices import warn
from tps_cli.core.plan import Beam, Plan
from tps_cli.epid.image import Acquisition, degrees_apart

SAME_DEG = 1.0
_SAME_IMAGE_DEG = 0.05  # two images of an arc this close are two deliveries
_SPARSE_DEG = 7.5  # from any part of an arc to the nearest image
_SAME_JAW_CM = 0.3
_BY_HAND = "Pair images and beams with `PortalImages.by_hand=IMAGE=N`"


class Basis(StrEnum):
    HAND = "hand"
    REFERENCE = "reference"
    ANGLE = "angle"


@dataclass(frozen=True)
class Match:
    image: Acquisition
    basis: Basis


def named(images: Sequence[Acquisition], name: str | Path, option: str) -> Acquisition:
    """The one image with this path, or with this name, with or without its folders and suffix."""
    path = Path(name)
    found = [image for image in images if path.is_file() and path.samefile(image.path)]
    found = found or [i for i in images if i.path.parts[-len(path.parts) :] == path.parts]
    found = found or [image for image in images if image.path.stem == str(name)]
    if len({image.path for image in found}) != 1:
        cause = f"{option} names {str(name)!r}, which {'fits several' if found else 'is none'} of the images"
        raise InputError(cause, f"Choose among {_listed(found or images, whole=True)}.")
    return found[0]


def match_images(
    images: Sequence[Acquisition], plan: Plan, beams: Sequence[Beam], by_hand: Mapping[str | Path, int]
) -> dict[int, list[Match]]:
    """The images of each of `beams`, by its number. The plan's other beams may claim images too."""
    files = {named(images, name, "`PortalImages.by_hand`").path: number for name, number in by_hand.items()}
    paired = {image: files[image.path] for image in images if image.path in files}  # with all their frames
    known = [beam.number for beam in plan.beams]
    if unknown := set(paired.values()) - set(known):
        cause = f"`PortalImages.by_hand` names beam {min(unknown)}, which is no treatment beam of the plan"
        raise InputError(cause, f"Choose among {', '.join(map(str, known))}.", file=plan.path)
    matches: dict[int, list[Match]] = {beam.number: [] for beam in beams}
    for image, number in paired.items():
        matches.get(number, []).append(Match(image, Basis.HAND))
    # A fixed beam that was paired by hand is settled; an arc may still take further images.
    free = {beam.number for beam in beams if rotates(beam) or not matches[beam.number]}

    # Images of another plan are no part of a beam that has images of this one.
    referred = {image.beam_number for image in images if image.plan_uid == plan.uid and image not in paired}

    spare = []
    for image in (image for image in images if image not in paired):
        numbers, basis = _claims(image, plan)
        foreign = image.plan_uid not in (plan.uid, "")
        if not (free - referred if foreign else free).intersection(numbers):
            spare.append(image)
        elif len(numbers) > 1:
            raise InputError(
                f"it names no beam of this plan, and its angles fit beams {', '.join(map(str, numbers))}",
                f"{_BY_HAND}.",
                file=image.path,
            )
        else:
            matches[numbers[0]].append(Match(image, basis))
    if bare := [str(beam) for beam in beams if not matches[beam.number]]:
        others = f" These images belong to no chosen beam: {_listed(spare)}." if spare else ""
        raise InputError(
            f"there is no image of {', '.join(bare)}",
            f"{_BY_HAND}, or choose the other beams with `beams`.{others}",
            file=plan.path,
        )
    if spare:
        warn(f"These images belong to no beam that is computed, and are left out: {_listed(spare)}.")
    for beam in beams:
        _check(beam, matches[beam.number], plan)
    return matches


def rotates(beam: Beam) -> bool:
    return bool(np.ptp(path_deg(beam)[:, 0]) > 0.1)


@lru_cache(maxsize=256)
def path_deg(beam: Beam) -> np.ndarray:
    """[sample, (gantry, collimator, couch)], closely along all the way on which the beam is on."""
    angles_deg, on = beam.points.angles_deg, np.flatnonzero(np.diff(beam.points.weights) > 0)
    steps = (np.abs(np.diff(angles_deg, axis=0)).max(axis=1) / 0.25).astype(int) + 2
    parts = [np.linspace(angles_deg[n], angles_deg[n + 1], steps[n]) for n in on]
    return np.vstack(parts or [angles_deg[:1]])


def _claims(image: Acquisition, plan: Plan) -> tuple[list[int], Basis]:
    """The beams that the image may belong to."""
    number = image.beam_number
    known = any(beam.number == number for beam in plan.beams)
    if number is not None and (image.plan_uid == plan.uid or (known and not image.plan_uid)):
        return [number], Basis.REFERENCE
    fitting = [beam.number for beam in plan.beams if image.gantry_deg is not None and _fits(image, beam)]
    # Another plan's number counts only where the angles bear it out.
    if number is not None and number in fitting:
        return [number], Basis.REFERENCE
    return fitting, Basis.ANGLE


def _fits(image: Acquisition, beam: Beam) -> bool:
    """Whether the beam is on at some moment with all the angles that the image states."""
    stated = np.array([image.gantry_deg, image.collimator_deg, image.couch_deg], float)
    return bool((np.nan_to_num(degrees_apart(path_deg(beam), stated)).max(axis=1) <= SAME_DEG).any())


def _check(beam: Beam, matches: Sequence[Match], plan: Plan) -> None:
    images, path = [match.image for match in matches], path_deg(beam)
    if rotates(beam):
        _check_arc(beam, images, path[:, 0])
    elif np.ptp(path[:, 2]) > SAME_DEG:
        cause = f"{beam} turns the couch at a fixed gantry, and images cannot be placed along that"
        raise InputError(cause, "Choose other beams with `beams`.", file=beam.path)
    for one, other in combinations(matches, 2):
        apart_deg = abs((one.image.gantry_deg or 0) - (other.image.gantry_deg or 0))
        repeats = not rotates(beam) or apart_deg < _SAME_IMAGE_DEG
        if repeats and not one.basis == other.basis == Basis.HAND:
            raise InputError(
                f"{_listed([one.image, other.image])} both show {beam} at one angle",
                f"Keep one delivery's images. {_BY_HAND}: a beam's paired images are added up.",
            )
    for image in images:
        if image.plan_uid and image.plan_uid != plan.uid:
            warn(f"The images of {beam} refer to another plan, or to another revision of this one.")
        if image.patient_id and plan.patient_id and image.patient_id != plan.patient_id:
            warn(f"Images are of the patient ID {image.patient_id!r}, and the plan of {plan.patient_id!r}.")
        _warn_of_other_settings(beam, image, path)


def _check_arc(beam: Beam, images: Sequence[Acquisition], gantry_deg: np.ndarray) -> None:
    gaps_deg = np.full(gantry_deg.shape, np.inf)
    for image in images:
        if image.gantry_deg is None:
            cause = f"it has no GantryAngle, so its place in the arc of {beam} is unknown"
            raise InputError(
                cause, "Export it with its angle, or leave the arc out with `beams`.", file=image.path
            )
        apart_deg = degrees_apart(gantry_deg, image.gantry_deg)
        if apart_deg.min() > _SPARSE_DEG:
            cause = f"it was taken at gantry {image.gantry_deg:g}, outside the arc of {beam}"
            raise InputError(cause, "Use images that were taken while the gantry turned.", file=image.path)
        gaps_deg = np.minimum(gaps_deg, apart_deg)
    if gaps_deg.max() > _SPARSE_DEG:
        warn(
            f"Parts of the arc of {beam} lie {gaps_deg.max():.0f} degrees from the nearest image. "
            "Each image is computed at its own angle, so the dose is not that of the whole arc."
        )


def _warn_of_other_settings(beam: Beam, image: Acquisition, path: np.ndarray) -> None:
    angles = {
        "gantry": (image.gantry_deg, "the plan's angle is computed"),
        "collimator": (image.collimator_deg, "the fluence is computed as it was delivered, turned"),
        "couch": (image.couch_deg, "the plan's angle is computed"),
    }
    for (name, (angle_deg, outcome)), planned_deg in zip(angles.items(), path.T, strict=True):
        fixed = np.ptp(planned_deg) <= 0.1
        if fixed and angle_deg is not None and degrees_apart(planned_deg[0], angle_deg) > SAME_DEG:
            warn(
                f"The plan has {beam} at {name} {planned_deg[0] % 360:g}, but it was imaged at "
                f"{round(angle_deg) % 360}; {outcome}."
            )
    x_cm, y_cm = beam.points.x_jaws_cm, beam.points.y_jaws_cm
    if image.jaws and x_cm is not None and y_cm is not None:
        planned_cm, stated_cm = np.hstack([x_cm, y_cm]), astuple(image.jaws)
        if (
            np.abs(np.clip(stated_cm, planned_cm.min(axis=0), planned_cm.max(axis=0)) - stated_cm).max()
            > _SAME_JAW_CM
        ):
            warn(
                f"{image.path.name} states other jaws than those of {beam}. Check that it is the right image."
            )


def _listed(images: Sequence[Acquisition], *, whole: bool = False) -> str:
    names = [str(image.path) if whole else image.path.name for image in images]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
