"""The water tank, computed: by the engine that users get, and by the pencil kernel alone for the fits."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from tps_cli.commissioning.monte_carlo.sampling import TankDose, axis_ratio
from tps_cli.core.accessories import Cone
from tps_cli.core.geometry import PatientPosition
from tps_cli.core.machine import LeafSettings, Machine
from tps_cli.core.patient import Patient
from tps_cli.core.plan import Beam, ControlPoints, LeafBanks
from tps_cli.core.plane import MAX_JAW_CM, Jaws
from tps_cli.core.settings import Algorithm, Settings
from tps_cli.engines.convolution.beam_dose import beam_dose
from tps_cli.engines.convolution.cpu.sampling import sample_points
from tps_cli.engines.convolution.devices import on_device
from tps_cli.fluence.apertures import apertures_fluence, open_field
from tps_cli.fluence.filtration import arriving
from tps_cli.fluence.maps import Fluence
from tps_cli.fluence.modifiers.cone import MountedCone
from tps_cli.fluence.modifiers.hard_wedge import wedge_absorber
from tps_cli.fluence.segments import segments
from tps_cli.physics.measurements import AccessoryField, LeafField, TankField, opening_cm
from tps_cli.physics.model import BeamModel
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM, within_radius
from tps_cli.physics.phantom import make_phantom, phantom_geometry, phantom_points

TANK_SIDE_CM, TANK_DEPTH_CM = 60.0, 40.0
_BACKSCATTER_CM = 5.0


@cache
def _tank(depth_cm: float) -> Patient:
    return make_phantom((TANK_SIDE_CM, TANK_SIDE_CM, depth_cm))


def tank_fluence(model: BeamModel, algorithm: str, field: TankField) -> Fluence:
    """That of 1 MU. Leaves take the way that a plan's take."""
    if isinstance(field, AccessoryField):
        return _accessory_fluence(model, algorithm, field)
    if not isinstance(field, LeafField):
        return open_field(Jaws.centred(*field), 1.0, model, algorithm)
    leaves = replace(field.machine, fitted_leaves=model.leaves).own_leaves(model.energy)
    machine = Machine(model.sad_cm, leaves=LeafSettings.of(leaves))
    return apertures_fluence(segments(_leaf_beam(field, model), machine, 360, 1.0), model, algorithm)


def _accessory_fluence(model: BeamModel, algorithm: str, field: AccessoryField) -> Fluence:
    if isinstance(field.accessory, Cone):
        cone = MountedCone(model.cones[field.accessory.name])
        return open_field(cone.usual_jaws, 1.0, model, algorithm, [cone])
    wedge, jaws = model.wedges[field.accessory.name], Jaws.centred(*field.size_cm)
    return open_field(jaws, 1.0, model, algorithm, [wedge_absorber(wedge, wedge.scanned_deg, jaws, model)])


def _leaf_beam(field: LeafField, model: BeamModel) -> Beam:
    """One wide pair of leaves, between two that are shut beyond the jaws."""
    (half_x_cm, half_y_cm), both_ways = np.divide(field.size_cm, 2), np.array([-1.0, 1.0])
    positions_cm = np.full((2, 2, 3), 2 * MAX_JAW_CM)
    positions_cm[..., 1] = (
        np.add.outer(field.sweep_cm / 2 * both_ways, half_x_cm * both_ways) + field.centre_cm
    )
    banks = LeafBanks("x", np.array([-2 * MAX_JAW_CM, -half_y_cm, half_y_cm, 2 * MAX_JAW_CM]), positions_cm)
    x_jaws_cm, y_jaws_cm = (np.tile(side_cm / 2 * both_ways, (2, 1)) for side_cm in field.jaws_cm)
    points = ControlPoints(np.array([0.0, 1.0]), np.zeros((2, 3)), x_jaws_cm, y_jaws_cm, (banks,))
    return Beam(1, "", points, (), model.energy, (0.0, 0.0, 0.0), PatientPosition.HFS)


def tank_dose(
    model: BeamModel,
    settings: Settings,
    field: TankField,
    ssd_cm: float,
    deepest_cm: float = 0.0,
) -> TankDose:
    """The dose of 1 MU. The tank is made deeper where `deepest_cm` needs that."""
    tank = _tank(_deep_enough_cm(deepest_cm))
    geometry = phantom_geometry(ssd_cm, model.sad_cm)
    fluence = arriving(tank_fluence(model, settings.algorithm, field), tank, geometry)
    return partial(sample_points, on_device(settings, partial(beam_dose, tank, geometry, fluence, model)))


def _deep_enough_cm(deepest_cm: float) -> float:
    return max(TANK_DEPTH_CM, float(np.ceil(deepest_cm + _BACKSCATTER_CM)))


def axis_dose_gy(
    model: BeamModel,
    settings: Settings,
    field: TankField,
    ssd_cm: float,
    depth_cm: np.ndarray | float,
) -> np.ndarray:
    deepest_cm, points_cm = float(np.max(depth_cm)), phantom_points(0, 0, depth_cm)
    if settings.algorithm != Algorithm.MC:
        return tank_dose(model, settings, field, ssd_cm, deepest_cm)(points_cm).astype(float)
    field_cm = opening_cm(field)
    smooth = tank_dose(model, fitting_settings(Algorithm.CC, field_cm, 0), field, ssd_cm, deepest_cm)
    fluence, geometry = tank_fluence(model, Algorithm.MC, field), phantom_geometry(ssd_cm, model.sad_cm)
    tank_cm = TANK_SIDE_CM, _deep_enough_cm(deepest_cm), TANK_SIDE_CM
    ratio = axis_ratio(model, settings, fluence, geometry, field_cm, tank_cm, smooth)
    return smooth(points_cm) * ratio(points_cm[:, 1])


def fitting_settings(algorithm: str, field_cm: tuple[float, float], shallowest_cm: float) -> Settings:
    """Fine enough, from that depth on, that the model does not take up the error of a coarse matrix."""
    across_cm = (
        0.1 if min(field_cm) < 2.5 else 0.25 if min(field_cm) < 5.5 else 0.5 if min(field_cm) < 18 else 1.0
    )
    return Settings(
        algorithm, spacing_across_cm=across_cm, spacing_along_cm=0.25 if shallowest_cm < 4 else 0.5
    )


def pencil_responses(model: BeamModel, field: TankField, ssd_cm: float, depth_cm: np.ndarray) -> np.ndarray:
    """[term, depth]: the dose on the axis per MU and unit weight of each of the pencil kernel's Gaussians."""
    edges_cm = np.append(0, np.geomspace(0.05, 45, 300))
    radius_cm, angle = (edges_cm[1:, None] + edges_cm[:-1, None]) / 2, (np.arange(24) + 0.5) * np.pi / 48
    fluence = tank_fluence(model, Algorithm.PB, field)
    rings = fluence.at(radius_cm * np.cos(angle), radius_cm * np.sin(angle)).mean(axis=1)
    magnification = (ssd_cm + depth_cm) / model.sad_cm
    shares = np.diff(within_radius(magnification[:, None] * edges_cm, PENCIL_SIGMAS_CM), axis=1)
    return (rings @ shares).T / magnification**2
