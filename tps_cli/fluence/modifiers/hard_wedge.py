"""A hard wedge: which commissioned one a plan means, and what it does when it is turned as the plan says."""

import re

import numpy as np

from tps_cli.core.accessories import ORIENTATIONS_DEG, Wedge, nominal_deg, towards_thin_edge_cm
from tps_cli.core.errors import InputError
from tps_cli.core.machine import Machine
from tps_cli.core.notices import warn
from tps_cli.core.plane import Jaws, Plane
from tps_cli.fluence.maps import tangents
from tps_cli.fluence.modifiers.absorber import Absorber
from tps_cli.physics.absorbers import behind
from tps_cli.physics.accessory_models import WEDGE_MATERIAL, WedgeModel
from tps_cli.physics.model import BeamModel

_PIXEL_CM, _MARGIN_CM = 0.5, 2.0
_SLACK_CM = 0.25  # a jaw may stand this far beyond the widest field that was measured
_MOTORISED_DEG = 60.0
# Words in an ID that tell no wedge from another. L may be "left" or "lower", so it does.
_PLAIN_WORDS = {"W", "WEDGE", "DEG", "HW", "PW", "R", "RT", "LT", *ORIENTATIONS_DEG}


def mount_hard_wedge(wedge: Wedge, jaws: Jaws, machine: Machine, model: BeamModel) -> Absorber:
    name = commissioned_name(wedge, model)
    fitted = model.wedges[name]
    orientation_deg = fitted.scanned_deg if wedge.orientation_deg is None else wedge.orientation_deg
    corners_cm = np.array([jaws.x1_cm, jaws.x2_cm]), np.array([jaws.y1_cm, jaws.y2_cm])
    farthest_cm = np.abs(towards_thin_edge_cm(*corners_cm, orientation_deg)).max()
    if farthest_cm > fitted.reach_cm + _SLACK_CM:
        raise InputError(
            f"the field reaches {farthest_cm:g} cm from the axis along the slope of the wedge {name}, which "
            f"allows {fitted.reach_cm:g} cm: its widest measured field was {2 * fitted.reach_cm:g} cm",
            "Check the field and the wedge's orientation. If the wedge is wider, scan its widest field.",
        )
    if farthest_cm > fitted.profiled_cm + _SLACK_CM:
        warn(
            f"The profiles of the wedge {name} end {fitted.profiled_cm:g} cm from the axis, so its slope is "
            "extrapolated. Scan its widest field."
        )
    return wedge_absorber(fitted, orientation_deg, jaws, model)


def wedge_absorber(fitted: WedgeModel, orientation_deg: int, jaws: Jaws, model: BeamModel) -> Absorber:
    x1, x2, y1, y2 = jaws.x1_cm, jaws.x2_cm, jaws.y1_cm, jaws.y2_cm
    plane = Plane.covering(x1 - _MARGIN_CM, x2 + _MARGIN_CM, y1 - _MARGIN_CM, y2 + _MARGIN_CM, _PIXEL_CM)
    position_cm = towards_thin_edge_cm(plane.x_cm, plane.y_cm[:, None], orientation_deg)
    path_cm = fitted.path_cm(position_cm, tangents(plane, model.sad_cm))
    passed, hardening = behind(WEDGE_MATERIAL, path_cm, model.spectrum)
    hardening -= fitted.extra_hardening * np.log(passed)
    output = fitted.output(along_and_across(jaws.size_cm, orientation_deg))
    return Absorber(plane, output * passed, hardening, fitted.scatter)


def along_and_across(field_cm: tuple[float, float], orientation_deg: int) -> tuple[float, float]:
    """A field's sides, first that along the wedge's slope."""
    return field_cm if orientation_deg % 180 else field_cm[::-1]


def commissioned_name(wedge: Wedge, model: BeamModel) -> str:
    """The wedge of that very name, or else the only one that its angle and the words in its ID allow."""
    named_deg = nominal_deg(wedge.name)
    if not wedge.motorised and wedge.angle_deg and named_deg not in (None, wedge.angle_deg):
        raise InputError(f"the {wedge} has a WedgeAngle of {wedge.angle_deg:g}°", "Correct the plan.")
    names = [name for name in model.wedges if name.casefold() == wedge.name.casefold()]
    if not names:
        names = _of_its_kind(wedge, list(model.wedges))
        if len(names) == 1 and _words(names[0]) != _words(wedge.name):
            warn(f"The {wedge} is taken as the commissioned wedge {names[0]}, by its angle.")
    if len(names) > 1:
        raise InputError(
            f"the {wedge} may be any of the commissioned wedges {', '.join(names)}",
            "Name the one that is meant by its ID, in the plan or in the wedges' files.",
        )
    if not names:
        known = f", which has the wedges {', '.join(model.wedges)}" if model.wedges else ""
        raise InputError(
            f"the {wedge} is not commissioned for {model.energy}{known}",
            "Measure its depth doses, its profiles and its wedge factor. Put them into the beam's folder as "
            "wedge_pdd.csv, wedge_profiles.csv and wedge_factors.csv, and run "
            "`tps generate-beam-parameters`.",
        )
    return names[0]


def _of_its_kind(wedge: Wedge, names: list[str]) -> list[str]:
    if wedge.motorised:  # a linac has one, whatever angle a plan mixes with it
        return [name for name in names if nominal_deg(name) in (_MOTORISED_DEG, None)]
    angle_deg, words = wedge.angle_deg or nominal_deg(wedge.name), _words(wedge.name)
    names = [name for name in names if angle_deg and nominal_deg(name) == angle_deg]
    alike = [name for name in names if words and _words(name) == words]
    return alike or [name for name in names if not (words and _words(name))]


def _words(name: str) -> set[str]:
    return set(re.findall("[A-Z]+", name.upper())) - _PLAIN_WORDS
