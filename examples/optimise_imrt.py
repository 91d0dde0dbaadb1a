"""Optimise a nine-field IMRT plan on a C-shaped target round a core, and plot its DVH.

    python examples/optimise_imrt.py [FOLDER]

Run it in a workspace with one commissioned beam, such as `tps demo` makes. The phantom is made here.
It writes beamlets.h5, weights.csv and dvh.png.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

from tps_cli import (
    BeamChoice,
    BeamletFile,
    BeamletOptions,
    BeamSet,
    Grid,
    Patient,
    VoxelPhantom,
    compute_beamlets,
)

PRESCRIPTION_GY = 2.0
GOALS = {  # the least and the most dose as shares of the prescription, and how much that matters
    "Target": (1.0, 1.03, 100.0),
    "Core": (0.0, 0.25, 8.0),
    "Rest": (0.0, 0.6, 15.0),
}


def c_shape(voxel_cm: float, length_cm: float) -> VoxelPhantom:
    """A cylinder of water. The target is an arc from 1.5 to 3.7 cm about a core of 1 cm radius."""
    half_cm = length_cm / 2 + 3
    grid = Grid.covering((-10, -10, -half_cm), (10, 10, half_cm), voxel_cm)
    z, y, x = np.meshgrid(*grid.axes_cm[::-1], indexing="ij")
    radius = np.hypot(x, y)
    body, core = radius < 10, (radius < 1) & (np.abs(z) < length_cm / 2 + 1)
    target = (radius > 1.5) & (radius < 3.7) & (y < 0.5) & (np.abs(z) < length_cm / 2)
    rois = {"Target": target, "Core": core, "Rest": body & ~target & ~core}
    return VoxelPhantom(Patient(grid, body.astype(np.float32), body), rois)


def optimise(file: BeamletFile) -> np.ndarray:
    """The weights in MU that least violate the goals, in the mean square of each ROI."""
    matrix = file.matrix(voxels=file.body).operator
    least, most, importance = np.zeros((3, matrix.shape[0]))
    for name, (low, high, weight) in GOALS.items():
        rows = file.roi(name)[file.body]
        least[rows], most[rows], importance[rows] = low, high, weight / rows.sum()

    # The optimiser's unit is the even weight that gives the target its prescription.
    ones = np.ones(file.count)
    unit_mu = PRESCRIPTION_GY / (matrix @ ones)[file.roi("Target")[file.body]].mean()
    matrix = matrix * (unit_mu / PRESCRIPTION_GY)

    def cost_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        dose = matrix @ weights
        excess = dose - np.clip(dose, least, most)
        return importance @ excess**2, matrix.T @ (2 * importance * excess)

    bounds = [(0, None)] * file.count
    found = minimize(
        cost_and_gradient, ones, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 100}
    )
    return unit_mu * found.x


def plot(path: Path, file: BeamletFile, dose_gy: np.ndarray) -> None:
    figure = Figure((11, 4.5), layout="constrained")
    histogram, picture = figure.subplots(1, 2)
    (x_cm, y_cm, _), middle = file.grid.axes_cm, file.grid.shape[0] // 2
    figure.colorbar(picture.pcolormesh(x_cm, y_cm, dose_gy[middle], cmap="inferno"), label="Dose (Gy)")
    for name, colour in zip(GOALS, ("tab:green", "tab:cyan", "tab:gray"), strict=True):
        doses_gy = np.sort(dose_gy[file.roi(name)])
        histogram.plot(doses_gy, np.linspace(100, 0, doses_gy.size), color=colour, label=name)
        if name != "Rest":
            picture.contour(x_cm, y_cm, file.roi(name)[middle], [0.5], colors=colour)
    histogram.set(xlabel="Dose (Gy)", ylabel="Volume (%)", xlim=(0, None), ylim=(0, 101), title="DVH")
    histogram.grid()
    histogram.legend()
    picture.set(xlabel="x (cm)", ylabel="y (cm)", aspect=1, title="Central slice", ylim=(10, -10))
    figure.savefig(path, dpi=110)


def main(
    folder: Path, beam: BeamChoice, voxel_cm: float = 0.4, beamlet_cm: float = 0.5, length_cm: float = 6.0
) -> dict[str, float]:
    beams = BeamSet(target="Target", margin_cm=0.3, angles=[(gantry, 0, 0) for gantry in range(0, 360, 40)])
    file = compute_beamlets(
        c_shape(voxel_cm, length_cm),
        beams,
        beam=beam,
        options=BeamletOptions(beamlet_cm),
        out=folder / "beamlets.h5",
    ).file
    weights_mu = optimise(file)
    np.savetxt(folder / "weights.csv", weights_mu, header="weight_mu", comments="")
    dose_gy = file.dose(weights_mu).values
    plot(folder / "dvh.png", file, dose_gy)
    wanted = (("Target", 95), ("Target", 10), ("Core", 10))
    return {f"{name} D{x}": float(np.percentile(dose_gy[file.roi(name)], 100 - x)) for name, x in wanted}


if __name__ == "__main__":
    for label, value_gy in main(Path(sys.argv[1] if sys.argv[1:] else "imrt-example"), BeamChoice()).items():
        print(f"{label}: {value_gy:.2f} Gy")
