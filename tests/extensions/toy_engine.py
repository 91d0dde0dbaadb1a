"""An engine that works on voxels and knows no kernel: the fluence falls with the square of the distance."""

import numpy as np

from tps_cli.engines.engine import NO_POINTS, BeamDose, Engine

GY_PER_MU = 0.01


class InverseSquare(Engine):
    name = "toy"

    def dose(self, patient, directions, model, settings, grid, points_cm=NO_POINTS):
        voxels_cm = np.stack(np.meshgrid(*grid.axes_cm[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
        places_cm = np.vstack([voxels_cm, points_cm])
        doses_gy = sum(self._from(direction, places_cm) for direction in directions)
        doses_gy *= patient.holds(places_cm)
        on_grid, at_points = np.split(doses_gy, [len(voxels_cm)])
        return BeamDose(on_grid.reshape(grid.shape).astype(np.float32), at_points)

    def _from(self, direction, places_cm):
        geometry = direction.geometry
        x_cm, y_cm, distance_cm = geometry.to_beam(places_cm).T
        shrink = geometry.sad_cm / distance_cm
        return GY_PER_MU * shrink**2 * direction.fluence().at(shrink * x_cm, shrink * y_cm)
