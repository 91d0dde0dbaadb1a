"""Write the two doses of the gamma workload (float32, 120^3 at 2.5 mm). Needs only numpy.

The reference is an analytic four-field box of 10x10 cm beams. The other dose is the same plan
shifted by 1.5 mm, scaled by 1.5% and given a local hot spot.
"""

import argparse

import numpy as np

AXIS = (np.arange(120) - 59.5) * 2.5  # mm


def beam(along, u, v):
    """A divergent 6 MV-like beam with build-up, penumbra and scatter tails, at SAD 1000 mm."""
    depth = np.maximum(along + 150, 0)
    scale = 1000 / (1000 + along)

    def aperture(blur):
        def edges(w):
            return (np.tanh((50 + w * scale) / blur) + np.tanh((50 - w * scale) / blur)) / 2

        return edges(u) * edges(v)

    depth_dose = (1 - 0.7 * np.exp(-depth / 4.5)) * np.exp(-0.0037 * depth) * scale**2
    return depth_dose * (0.88 * aperture(3.5) + 0.12 * aperture(30))


def box(x, y, z):
    return beam(y, x, z) + beam(-y, x, z) + 0.8 * (beam(x, y, z) + beam(-x, y, z))


def pair():
    x, y, z = np.ix_(AXIS, AXIS, AXIS)
    reference = box(x, y, z)
    hot_spot = 0.05 * np.exp(-((x - 20) ** 2 + (y + 15) ** 2 + (z - 10) ** 2) / (2 * 22**2))
    evaluation = 1.015 * box(x - 1.0, y - 1.0, z - 0.5) * (1 + hot_spot)
    return [(2 * dose / reference.max()).astype(np.float32) for dose in (reference, evaluation)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", metavar="REF.npy")
    parser.add_argument("evaluation", metavar="EVAL.npy")
    args = parser.parse_args()
    for path, dose in zip((args.reference, args.evaluation), pair(), strict=False):
        np.save(path, dose)
