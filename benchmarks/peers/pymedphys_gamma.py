"""pymedphys.gamma, global 2%/2 mm with a 10% cut-off, between two doses at 2.5 mm."""

import common

import argparse

import numpy as np
import pymedphys

CUTOFF_PERCENT = 10


def gamma(reference, evaluation):
    axes = tuple(np.arange(n) * common.VOXEL for n in reference.shape)
    return pymedphys.gamma(
        axes,
        reference,
        axes,
        evaluation,
        2,
        2,
        interp_fraction=10,
        max_gamma=2,
        lower_percent_dose_cutoff=CUTOFF_PERCENT,
        local_gamma=False,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", metavar="REF.npy")
    parser.add_argument("evaluation", metavar="EVAL.npy")
    args = parser.parse_args()
    try:
        reference, evaluation = (np.load(f).astype(float) for f in (args.reference, args.evaluation))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if reference.ndim != 3 or reference.shape != evaluation.shape:
        parser.error("the doses must be 3D arrays of one shape")
    if not (np.isfinite(reference).all() and np.isfinite(evaluation).all() and reference.max() > 0):
        parser.error("the doses must be finite and the reference must have a positive maximum")

    gamma(np.ones((8, 8, 8)), np.full((8, 8, 8), 1.01))  # warm-up
    result, seconds = common.timed(gamma, reference, evaluation)
    values = result[~np.isnan(result)]
    common.report(
        "pymedphys",
        "gamma",
        seconds,
        pass_rate_percent=100 * np.mean(values <= 1),
        mean_gamma=values.mean(),
        points=values.size,
    )
