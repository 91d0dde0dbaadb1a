"""PyDoseRT pencil beam engine on the CPU: `field` or `arc`."""

import common

import numpy as np
import torch
from pydosert import BeamSequence, DoseEngine, MachineConfig

KERNEL_SIZE = 51  # voxels across
CHUNK = 4  # control points computed at a time

MACHINE = MachineConfig(
    tpr_20_10=0.67,
    mean_photon_energy_MeV=2.0,
    number_of_leaf_pairs=common.LEAF_PAIRS,
    leaf_widths=[common.LEAF_WIDTH] * common.LEAF_PAIRS,
)


def make_beams(angles, isocentre_depth, leaves=None):
    centre = float(-common.AXIS[0])  # positions count from the centre of the first voxel
    span = int(common.LEAF_PAIRS * common.LEAF_WIDTH)
    beams = BeamSequence.create(
        list(angles),
        common.LEAF_PAIRS,
        field_size=(span, span),
        iso_center=(centre, isocentre_depth - common.VOXEL / 2, centre),
        sid=common.SAD,
        open_field_size=common.FIELD,
        device="cpu",
        requires_grad=False,
    )
    if leaves is not None:
        beams.leaf_positions[:] = torch.from_numpy(leaves)
    return beams


@torch.no_grad()
def calculate(beams):
    """The dose, the CPU seconds of its calculation and those of constructing the engine."""
    water = torch.ones((common.N,) * 3)
    engine, setup = common.timed(
        DoseEngine,
        MACHINE,
        KERNEL_SIZE,
        (common.VOXEL,) * 3,
        water.shape,
        beam_template=beams,
        device="cpu",
        conv_backend="fft",
        beam_chunk_size=CHUNK,
    )
    dose, seconds = common.timed(engine.compute_dose, beams, water)
    return dose[0].numpy(), seconds, setup


if __name__ == "__main__":
    workload = common.arguments("field", "arc").workload
    torch.set_num_threads(1)
    torch.set_num_interop_threads(1)
    field = make_beams([0.0], common.SAD - common.SSD)
    calculate(field)  # warm-up
    if workload == "field":
        dose, seconds, setup = calculate(field)
        figures = common.beam_figures(dose)
    else:
        angles, leaves = common.arc()
        dose, seconds, setup = calculate(make_beams(angles, common.N * common.VOXEL / 2, leaves))
        centre = dose[np.ix_(*[np.abs(common.AXIS) < common.VOXEL] * 3)].mean()
        figures = {
            "centre_over_max": centre / dose.max(),
            "half_max_volume_cc": np.sum(dose > dose.max() / 2) * common.VOXEL**3 / 1000,
        }
    common.report("pydosert", workload, seconds, cpu_seconds_setup=setup, **figures)
