"""OpenTPS photon collapsed cone engine: `field` or `beamlets [--count N]`."""

import common

import os
import tempfile
from pathlib import Path

import numpy as np


def repair_install(folder):
    """The wheel lacks the engine's execute bit and the header of its kernel files."""
    binary = folder / "CCC_DoseEngine" / "CCC_DoseEngine"
    if not os.access(binary, os.X_OK):
        binary.chmod(0o755)
    kernels = folder / "Kernels_differentFluence"
    header = kernels / "kernel_header.txt"
    if not header.exists():
        sizes = [(kernels / f"{n}.bin").stat().st_size // 4 for n in ("radii", "angles", "energies")]
        header.write_text("Nradii Nangles Nenergies\n{} {} {}\n".format(*sizes))


def run(workload, count):
    from opentps.core.data.CTCalibrations._piecewiseHU2Density import PiecewiseHU2Density
    from opentps.core.data.images import CTImage
    from opentps.core.data.plan import PhotonPlan, PhotonPlanDesign, PlanPhotonBeam
    from opentps.core.processing.doseCalculation.photons import cccDoseCalculator

    repair_install(Path(cccDoseCalculator.__file__).parent)
    ct = CTImage(
        imageArray=np.zeros((common.N,) * 3),
        spacing=(common.VOXEL,) * 3,
        origin=(common.AXIS[0], common.DEPTH[0], common.AXIS[0]),
    )

    # The open field is one 100 mm beamlet, which is cheaper than the sum of 400 small ones.
    field = workload == "field"
    beam = PlanPhotonBeam()
    beam.SAD_mm = common.SAD
    beam.isocenterPosition_mm = np.array([0, common.SAD - common.SSD, 0])
    beam.xBeamletSpacing_mm = beam.yBeamletSpacing_mm = common.FIELD if field else common.BEAMLET
    segment = beam.createBeamSegment()
    for x, y in [(0, 0)] if field else common.beamlet_centres(count):
        segment.appendBeamlet(x, y, 1.0)
    plan = PhotonPlan()
    plan.appendBeam(beam)
    plan.planDesign = PhotonPlanDesign()

    engine = cccDoseCalculator.CCCDoseCalculator(batchSize=1)
    engine.ctCalibration = PiecewiseHU2Density(([-1000, 0, 1000], [0.001, 1.0, 1.6]))
    if field:
        dose, seconds = common.timed(engine.computeDose, ct, plan)
        figures = {}
    else:
        beamlets, seconds = common.timed(engine.computeBeamlets, ct, plan)
        dose = beamlets.toDoseImage()
        figures = {"count": count, "nonzeros_each": beamlets.toSparseMatrix().nnz // count}
    common.report("opentps-core", workload, seconds, **figures, **common.beam_figures(dose.imageArray))


if __name__ == "__main__":
    args = common.arguments("field", "beamlets", count=16)
    with tempfile.TemporaryDirectory() as home:
        # Importing OpenTPS creates settings and a workspace in the home directory.
        os.environ["HOME"] = os.environ["XDG_CONFIG_HOME"] = home
        run(args.workload, args.count)
