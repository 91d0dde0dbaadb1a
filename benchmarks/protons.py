"""Accuracy and speed of the proton fits, on one thread: python -m benchmarks.protons"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import pbdv

from benchmarks.peer_runs import PEERS, processor_name
from benchmarks.reference_data import reference_path
from tps_cli.core.threads import use_threads
from tps_cli.core.timing import timed
from tps_cli.formats.tables import read_table, write_table
from tps_cli.proton import bortfeld, cylinder, lateral
from tps_cli.proton.bragg import fit_bragg_curves
from tps_cli.proton.chamber import Chamber, Layer, StripReadings
from tps_cli.proton.files.curves import read_depth_doses
from tps_cli.proton.files.outputs import EXAMPLES
from tps_cli.proton.files.wiring import read_wiring
from tps_cli.proton.mixture import tied_model, untied
from tps_cli.proton.samples import SpotDose
from tps_cli.proton.spots import fit_volume
from tps_cli.proton.strips import broadened_shares, reconstruct_image, reconstruct_volume

PUBLISHED_STRIP_ERRORS = {0.1: 1.92, 0.2: 3.37, 0.3: 4.41}  # per cent, by the level of noise
LARGE_BATCH = 11_057


def special_function_error():
    """The largest difference of P and Q from SciPy's, in the table and on either side of it."""
    t = np.linspace(-10, 30, 8009)
    ours = np.array([cylinder.shapes(value) for value in t]).T
    theirs = [np.exp(-t * t / 4) * pbdv(-n, -t)[0] for n in (cylinder.NU, cylinder.NU + 1)]
    return np.abs(ours - theirs).max()


def gradient_errors():
    """Each model's largest difference from central differences, over that derivative's largest value."""
    x, chamber = np.linspace(-4, 5, 60), read_wiring(EXAMPLES / "wiring.toml")
    spot = np.array([[2, 0.5, -1, 1.5, 3, 0.4], [1, 0.5, -1, 0.7, 0.9, -0.3]])
    on_plane = partial(lateral.rotated_gaussian, x=x, y=np.cos(7 * x))
    profile = [partial(term, x=x) for term in (lateral.gaussian, lateral.gaussian, lateral.lorentzian)]
    one_centre, isotropic = untied((3, 3)), untied((2, 6))
    one_centre[:, 1], isotropic[:, 4], isotropic[:, 5] = 1, isotropic[:, 3], -1

    def bragg(parameters):
        dose, jacobian = np.empty(400), np.empty((len(parameters), 400))
        bortfeld.evaluate(parameters, np.linspace(0, 18, 400), dose, jacobian)
        return dose, jacobian

    models = {
        "Bortfeld peaks": (bragg, [15, 0.3, 0.1, 1, 9, 0.15, -0.2, 0.4]),
        "Gaussian": (profile[0], [2, 0.3, 0.8]),
        "double Gauss with Lorentz": (
            tied_model(profile, np.ones((3, 3)), one_centre, background=True)[0],
            [0.8, 0.2, 0.5, 0.15, 1.2, 0.05, 2, 0.01],
        ),
        "rotated Gaussian": (on_plane, spot[0]),
        "isotropic Gaussians": (tied_model([on_plane] * 2, spot, isotropic, False)[0], spot[:, :4].ravel()),
        "strip projections": (partial(chamber.read_gaussian, layers=chamber.layers[:4]), spot[0]),
        "a layer's broadening": (partial(broadened_shares, spot, chamber, chamber.layers[3]), [0.2]),
    }
    errors = {}
    for name, (model, at) in models.items():
        at = np.array(at, float)
        numeric = np.array([(model(at + h)[0] - model(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(at))])
        scale = np.abs(numeric).max(axis=1, keepdims=True) + 1e-12
        errors[name] = (np.abs(model(at)[1] - numeric) / scale).max()
    return errors


def range_errors_mm(fits, truth_mm):
    """The error of each curve's worse R80, against true ranges [curve, peak] with the deepest first."""
    return np.abs(10 * fits.landmarks[..., bortfeld.R80] - truth_mm).max(axis=1)


def mixtures(folder):
    table = read_table(folder / "s64mix_truth.csv", ["r80_deep_mm", "r80_shallow_mm"])
    truth_mm = np.column_stack([table.numbers("r80_deep_mm"), table.numbers("r80_shallow_mm")])
    return read_depth_doses([folder / "s64mix.csv"]), truth_mm


def single_peaks(folder):
    """The curves of water_idds or matrad, and their true ranges."""
    about = json.loads((folder / "about.json").read_text())
    truth_mm = about.get("r80_mm") or {name: curve["r80_mm"] for name, curve in about["curves"].items()}
    return read_depth_doses([folder / f"{name}.csv" for name in truth_mm]), np.c_[list(truth_mm.values())]


def strip_errors_percent(level, draws, centre_cm=(0.0, 0.0)):
    """The worst pixel of each reconstruction of the published test spot, with uniform pixel noise."""
    axis, random = (np.arange(128) - 63.5) * 0.2, np.random.default_rng(0)
    chamber = Chamber(axis, axis, [Layer(name, np.arange(128)) for name in "xy"])
    radii2 = axis[None] ** 2 + axis[:, None] ** 2
    clean = sum(np.exp(-radii2 / (2 * sigma**2)) / sigma**2 for sigma in (1.0, 3.0))
    errors = []
    for _ in range(draws):
        noisy = clean + level * clean.max() * random.uniform(-0.5, 0.5, clean.shape)
        strips = StripReadings(chamber, [noisy.sum(axis=0), noisy.sum(axis=1)])
        errors.append(np.abs(reconstruct_image(strips, centre_cm=centre_cm).spot.dose - clean).max())
    return 100 * np.array(errors) / clean.max()


def simulated_spot(folder):
    about, dose = json.loads((folder / "about.json").read_text()), np.load(folder / "dose.npy").astype(float)
    grid = zip(about["first_voxel_centre_mm_zyx"], about["spacing_mm_zyx"], dose.shape, strict=True)
    depth, y, x = ((first + step * np.arange(count)) / 10 for first, step, count in grid)
    return SpotDose(dose, x, y, depth)


def layer_error_percent(spot, components):
    """The worst voxel of the reconstruction, with the spot rebinned to the example chamber's pixels."""
    chamber = read_wiring(EXAMPLES / "wiring.toml")

    def overlaps(new, old):
        (new, new_half), (old, old_half) = ((axis, (axis[1] - axis[0]) / 2) for axis in (new, old))
        ends = np.minimum.outer(new + new_half, old + old_half)
        return np.maximum(ends - np.maximum.outer(new - new_half, old - old_half), 0)

    slices = spot.dose[: len(chamber.layers)]
    dose = overlaps(chamber.y_cm, spot.y_cm) @ slices @ overlaps(chamber.x_cm, spot.x_cm).T
    result = reconstruct_volume(StripReadings(chamber, chamber.read(dose)), components=components)
    return 100 * np.abs(result.spot.dose - dose).max() / dose.max()


def _last_json(*command, whole=False):
    printed = subprocess.run([sys.executable, *map(str, command)], check=True, capture_output=True, text=True)
    return json.loads(printed.stdout if whole else printed.stdout.splitlines()[-1])


def _speed(folder):
    curves, truth_mm = mixtures(folder)
    peers, ours = [], []
    for _ in range(3):
        peers.append(_last_json(PEERS / "scipy_bragg.py", folder / "s64mix.csv", "--peaks", 2))
        options = "--peaks", 2, "--threads", 1, "--json"
        ours.append(_last_json("-m", "tps_cli", "fit-bragg", folder / "s64mix.csv", *options, whole=True))
    peer_seconds = np.median([run["cpu_seconds"] for run in peers])
    seconds = np.median([run["calculation_cpu_seconds"] for run in ours])
    fits = fit_bragg_curves(curves, 2)
    errors = range_errors_mm(fits, truth_mm)
    print(
        f"s64mix: {seconds:.4f} s of CPU, SciPy {peer_seconds:.2f} s: {peer_seconds / seconds:.0f}× as fast"
    )
    print(f"  median residual {np.median(fits.rms_percent):.4f}%, SciPy {peers[0]['rms_percent_median']}%")
    print(f"  both ranges within 1 mm: {np.mean(errors <= 1):.1%}, worst {errors.max():.2f} mm")
    doses = np.resize([curve.dose for curve in curves], (LARGE_BATCH, len(curves[0].dose)))
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "batch.csv"
        rows = np.column_stack([10 * curves[0].position_cm, doses.T]).tolist()
        write_table(path, ["depth_mm", *(f"c{number}" for number in range(LARGE_BATCH))], rows)
        began = time.perf_counter()
        run = _last_json("-m", "tps_cli", "fit-bragg", path, *options, whole=True)
        whole_seconds = time.perf_counter() - began
    print(
        f"{LARGE_BATCH} curves: {run['calculation_cpu_seconds']:.2f} s of CPU, {whole_seconds:.1f} s in all"
    )


def main():
    folder = reference_path("third-party/proton")
    print(processor_name())
    print(f"P and Q against SciPy: {special_function_error():.1e}")
    for name, error in gradient_errors().items():
        print(f"gradient of {name}: {error:.1e}")
    _speed(folder / "derived_64")
    sets = {name: single_peaks(folder / name) for name in ("water_idds", "matrad")}
    for name, (curves, truth_mm) in sets.items():
        errors = range_errors_mm(fit_bragg_curves(curves), truth_mm)
        print(f"{name}: R80 off by {np.median(errors):.2f} mm in the median, {errors.max():.2f} mm at worst")
    batches = {name: read_depth_doses([folder / f"derived_64/{name}.csv"]) for name in ("s64", "s64mix")}
    for name, curves in (batches | {name: curves for name, (curves, _) in sets.items()}).items():
        with timed() as timing:
            fits = fit_bragg_curves(curves, "auto")
        chosen = dict(Counter(len(fits.peaks(c)) for c in range(len(curves))))
        print(f"auto, {name}: {chosen}, {1000 * timing.calculation_cpu_seconds / len(curves):.1f} ms")
    for level, published in PUBLISHED_STRIP_ERRORS.items():
        known, free = strip_errors_percent(level, 300), strip_errors_percent(level, 300, None)
        print(
            f"strips at {level:.0%} noise: median {np.median(known):.2f}% (published {published}%), "
            f"90th percentile {np.percentile(known, 90):.2f}%; centre fitted, median {np.median(free):.2f}%"
        )
    spot = simulated_spot(folder / "topas_spot3d")
    for components in (2, 1):
        worst = np.abs(fit_volume(spot, components=components).residual_percent).max()
        layers = layer_error_percent(spot, components)
        print(f"topas_spot3d, {components} Gaussians: 3D fit {worst:.2f}%, layers {layers:.2f}% at worst")


if __name__ == "__main__":
    with use_threads(1):
        main()
