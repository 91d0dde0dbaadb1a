"""Write the examples and about.json again: python -m beamdata.proton.make"""

import json
from pathlib import Path

import numpy as np

from tps_cli.formats.files import write_text
from tps_cli.formats.tables import format_table
from tps_cli.proton.bortfeld import depth_dose
from tps_cli.proton.files.spots import write_spot
from tps_cli.proton.files.wiring import read_wiring
from tps_cli.proton.lateral import gaussian, image_of, lorentzian
from tps_cli.proton.samples import SpotDose

FOLDER = Path(__file__).parent
LABEL = "Made from the model, with added noise; not measured."
NOISE = 0.003

PEAKS = {
    "100 MeV": (7.63, 0.16, 0.05, 1),
    "150 MeV": (15.64, 0.25, 0.08, 1),
    "200 MeV": (26.02, 0.36, 0.1, 1),
}
PROFILES = {"entrance": (0.1, 0.4), "peak": (0.1, 0.65)}
IMAGE = (1, 0.15, -0.1, 0.4, 0.6, float(np.radians(30)))
SPOT_PEAK = (8.5, 0.25, 0.1, 1)
SPOT = np.array([(0.85, 0.3, -0.2, 0.6, 0.6, 0), (0.15, 0.3, -0.2, 1.4, 1.4, 0)])


def spot_volume(x_cm: np.ndarray, depth_cm: np.ndarray) -> np.ndarray:
    slices = []
    for depth, integral in zip(depth_cm, depth_dose(np.array(SPOT_PEAK), depth_cm), strict=True):
        rows = SPOT.copy()
        rows[:, 3:5] = np.sqrt(rows[:, 3:5] ** 2 + 0.3**2 * (depth / SPOT_PEAK[0]) ** 3)
        slices.append(integral * image_of(rows, x_cm, x_cm))
    return np.array(slices)


def main() -> None:
    random = np.random.default_rng(0)

    def noisy(values: np.ndarray) -> np.ndarray:
        return np.round(1000 * values / values.max() * random.normal(1, NOISE, values.shape), 1)

    def write_columns(name: str, columns: dict[str, np.ndarray]) -> None:
        rows = np.column_stack(list(columns.values())).tolist()
        write_text(FOLDER / name, f"# {LABEL}\n{format_table(list(columns), rows)}")

    depth: np.ndarray = np.arange(0.1, 28, 0.1)
    curves = {name: noisy(depth_dose(np.array(peak), depth)) for name, peak in PEAKS.items()}
    write_columns("depth_doses.csv", {"depth_mm": 10 * depth, **curves})

    x: np.ndarray = np.arange(-40, 41) / 10
    profiles = {}
    for name, (centre, sigma) in PROFILES.items():
        core, halo = (gaussian(np.array([w, centre, s * sigma]), x)[0] for w, s in ((0.85, 1), (0.12, 2)))
        profiles[name] = noisy(core + halo + lorentzian(np.array([0.03, centre, 3 * sigma]), x)[0])
    write_columns("profiles.csv", {"position_mm": 10 * x, **profiles})

    x = np.arange(-24, 25) / 10
    write_spot(FOLDER / "image.npz", SpotDose(noisy(image_of(np.array([IMAGE]), x, x)), x, x))
    x, depth = np.arange(-12, 13) * 0.3, np.arange(0.1, 9.6, 0.2)
    write_spot(FOLDER / "volume.npz", SpotDose(noisy(spot_volume(x, depth)), x, x, depth))

    chamber = read_wiring(FOLDER / "wiring.toml")
    x, image = chamber.x_cm, image_of(SPOT, chamber.x_cm, chamber.y_cm)
    planes = noisy(np.array([image.sum(axis=0), image.sum(axis=1)]))
    write_columns("strips.csv", {"position_mm": 10 * x, "x": planes[0], "y": planes[1]})
    readings = chamber.read(spot_volume(x, np.array([layer.depth_cm for layer in chamber.layers])))
    layers, channels = np.transpose([(k, c) for k, values in enumerate(readings) for c in range(len(values))])
    write_columns("layers.csv", {"layer": layers, "channel": channels, "reading": noisy(np.hstack(readings))})

    about = {
        "what": "Examples for fit-bragg, fit-spot and reconstruct-spot",
        "kind": LABEL,
        "source": "python -m beamdata.proton.make",
        "licence": "MIT, as the program",
        "noise": f"Gaussian, {NOISE:.1%} of each value; rounded to 0.1 of a maximum of 1000",
        "true values, in cm and radians": {
            "depth_doses.csv (R, sigma, epsilon)": {name: peak[:3] for name, peak in PEAKS.items()},
            "profiles.csv (centre, the core's sigma)": PROFILES,
            "image.npz (x, y, sigma1, sigma2, angle)": IMAGE[1:],
            "strips.csv, and the entrance of volume.npz and layers.csv (weight, x, y, sigma)": SPOT[
                :, :4
            ].tolist(),
            "volume.npz and layers.csv (R, sigma, epsilon)": SPOT_PEAK[:3],
        },
    }
    write_text(FOLDER / "about.json", json.dumps(about, indent=1) + "\n")


if __name__ == "__main__":
    main()
