"""How each integrator's error grows with the voxel: python -m benchmarks.integrators"""

from functools import cache

import numpy as np

from tps_cli.core.settings import Integrator, Settings
from tps_cli.dose.fields import Field
from tps_cli.dose.gpu_trial import ideal_model
from tps_cli.engines.convolution.engine import COLLAPSED_CONE
from tps_cli.physics.phantom import Slab, make_phantom, phantom_points

INTEGRATORS = Integrator.DK, Integrator.CK, Integrator.CCK, Integrator.RECURSION
WATER_CM, LUNG_CM = np.linspace(3, 4, 9), np.linspace(5, 8, 25)


@cache
def doses_gy(integrator, voxel_cm):
    """The means on the axis of a 5x5 field: in water, and in the lung behind it."""
    model, phantom = ideal_model(), make_phantom((10, 10, 12), 1.0, [Slab(5, 9, 0.26)])
    settings = Settings(integrator=integrator, spacing_across_cm=voxel_cm, spacing_along_cm=voxel_cm)
    directions, points_cm = (
        Field((5, 5)).directions(model, settings),
        phantom_points(0, 0, [*WATER_CM, *LUNG_CM]),
    )
    dose = COLLAPSED_CONE.dose(phantom, directions, model, settings, phantom.grid, points_cm)
    return np.array([part.mean() for part in np.split(dose.points_gy, [WATER_CM.size])])


def errors_percent(voxel_cm, place=0):
    """Of each integrator, against the recursion at 0.1 cm."""
    fine_gy = doses_gy(Integrator.RECURSION, 0.1)[place]
    return [100 * (doses_gy(integrator, voxel_cm)[place] / fine_gy - 1) for integrator in INTEGRATORS]


if __name__ == "__main__":
    print(f"| voxel (cm) | {' | '.join(INTEGRATORS)} |\n" + "|---" * 5 + "|")
    for voxel_cm in (0.125, 0.25, 0.5, 1.0):
        pairs = zip(errors_percent(voxel_cm, 0), errors_percent(voxel_cm, 1), strict=True)
        print(f"| {voxel_cm:g} | {' | '.join(f'{water:+z.1f} / {lung:+z.1f}' for water, lung in pairs)} |")
