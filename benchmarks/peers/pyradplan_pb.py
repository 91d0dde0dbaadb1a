"""pyRadPlan photon SVD pencil beam engine: `field` or `beamlets [--count N]`."""

import common

import numpy as np
import pyRadPlan as prp
import SimpleITK as sitk
from pyRadPlan.cst import StructureSet, create_voi


def image(array):
    result = sitk.GetImageFromArray(array)
    result.SetSpacing((common.VOXEL,) * 3)
    result.SetOrigin((common.AXIS[0], common.DEPTH[0], common.AXIS[0]))
    return result


def problem(width, centres):
    """CT, structures, steering and plan for square beamlets of one width at gantry 0."""
    shape = (common.N,) * 3
    ct = prp.CT(cube_hu=image(np.zeros(shape, np.float32)))
    body = create_voi(name="water", voi_type="TARGET", ct_image=ct, mask=image(np.ones(shape, np.uint8)))
    plan = prp.PhotonPlan(machine="Generic", prop_dose_calc={"engine": "SVDPB", "dose_grid": ct.grid})
    source = np.array([0, -common.SAD, 0])
    points = [np.array([x, 0.0, z]) for x, z in centres]
    rays = [
        {
            "ray_pos": p,
            "ray_pos_bev": p,
            "target_point": 2 * p - source,
            "target_point_bev": 2 * p - source,
            "beamlets": [{"energy": 6.0}],
        }
        for p in points
    ]
    beam = {
        "gantry_angle": 0.0,
        "couch_angle": 0.0,
        "bixel_width": width,
        "radiation_mode": "photons",
        "machine": "Generic",
        "sad": common.SAD,
        "iso_center": np.array([0, common.SAD - common.SSD, 0]),
        "source_point": source,
        "source_point_bev": source,
        "rays": rays,
    }
    steering = prp.SteeringInformation(beams=[beam])
    return ct, StructureSet(vois=[body], ct_image=ct), steering, plan


if __name__ == "__main__":
    args = common.arguments("field", "beamlets")
    prp.settings.xp.prefer_gpu = False
    prp.calc_dose_influence(*problem(common.BEAMLET, [(0, 0)]))  # warm-up
    if args.workload == "field":
        ct, structures, steering, plan = problem(common.FIELD, [(0, 0)])
        # The cut-off counts from the central ray: keep the default 50 mm beyond the field's corners.
        plan.prop_dose_calc["geometric_lateral_cutoff"] = 50 + common.FIELD / np.sqrt(2)
        result, seconds = common.timed(prp.calc_dose_forward, ct, structures, steering, plan, np.ones(1))
        figures = {}
    else:
        inputs = problem(common.BEAMLET, common.beamlet_centres(args.count))
        dij, seconds = common.timed(prp.calc_dose_influence, *inputs)
        result = dij.compute_result_ct_grid(np.ones(args.count, np.float32))
        figures = {"count": args.count, "nonzeros_each": int(dij.physical_dose.flat[0].nnz) // args.count}
    dose = sitk.GetArrayFromImage(result["physical_dose"])
    common.report("pyRadPlan", args.workload, seconds, **figures, **common.beam_figures(dose))
