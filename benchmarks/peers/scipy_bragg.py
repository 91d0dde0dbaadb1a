#!/usr/bin/env python3
"""SciPy baseline: fit a sum of Bortfeld peaks to every curve of a CSV file.

usage: scipy_bragg.py FILE.csv --peaks N [--limit K]
FILE has a header row, depth_mm in the first column and one curve per further column.
One line per curve is printed (name, RMS residual in % of the curve's maximum, each R0 in mm,
deepest first), then a JSON summary. cpu_seconds covers starting values and fitting only.
"""

import argparse
import json
import os
import time
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.special import gamma, pbdv

NU = 0.565


def shapes(t):
    """P and Q: exp(-t^2/4) D_v(-t) for v = -0.565 and -1.565."""
    p, q = np.zeros_like(t), np.zeros_like(t)
    near, far = (t >= -8) & (t <= 12), t > 12
    x = -t[near]
    d, slope = pbdv(-NU - 1, x)
    damp = np.exp(-x * x / 4)
    p[near], q[near] = damp * (x * d / 2 - slope), damp * d
    for out, n in ((p, NU), (q, NU + 1)):
        u = 1 / t[far] ** 2
        series = 1 + (n - 1) * (n - 2) / 2 * u * (1 + (n - 3) * (n - 4) / 4 * u)
        out[far] = np.sqrt(2 * np.pi) / gamma(n) * t[far] ** (n - 1) * series
    return p, q


def model(theta, z):
    """Dose and Jacobian for theta = (R0, sigma, eps, phi) per peak; lengths in cm."""
    r, s, eps, phi = theta.reshape(-1, 4).T
    t = (r - z[:, None]) / s
    p, q = shapes(t)
    n, sn = 1 / (1 + 0.012 * r), s**NU
    c1, c2 = 11.26 * sn / s, (0.157 + 11.26 * eps / r) * sn
    unit = n * (c1 * p + c2 * q)
    w = phi * n * (c1 * (NU * q - t * p) + c2 * p)
    d_eps = phi * n * 11.26 * sn * q / r
    d_r = w / s - 0.012 * n * phi * unit - eps / r * d_eps
    d_s = (phi * n * ((NU - 1) * c1 * p + NU * c2 * q) - t * w) / s
    return unit @ phi, np.stack([d_r, d_s, d_eps, unit], axis=2).reshape(len(z), -1)


def start(z, y, peaks):
    """Put the peaks at the steepest falls of the curve, then solve for their weights."""
    mid, fall = (z[1:] + z[:-1]) / 2, -np.diff(y) / np.diff(z)
    pitch = np.median(np.diff(z))
    theta = []
    for _ in range(peaks):
        at = mid[np.argmax(fall)]
        sigma = max(0.015 * at, pitch / 2)
        fall[np.abs(mid - at) < max(3 * sigma, 1.5 * pitch)] = -np.inf
        theta.append([max(at - sigma / 2, 0.02), sigma, 0.05, 1.0])
    theta = np.array(theta)
    theta[:, 3] = np.maximum(nnls(model(theta, z)[1][:, 3::4], y)[0], 1e-4)
    return theta.ravel()


def fit(z, y, peaks):
    y = y / y.max()
    last = {}

    def both(theta):
        key = theta.tobytes()
        if last.get("key") != key:
            last.update(key=key, value=model(theta, z))
        return last["value"]

    low = np.tile([0.01, 0.005, -10, 0], peaks)
    high = np.tile([1.2 * z.max(), 10, 10, 10], peaks)
    result = least_squares(
        lambda th: both(th)[0] - y,
        np.clip(start(z, y, peaks), low, high),
        lambda th: both(th)[1],
        bounds=(low, high),
        x_scale="jac",
    )
    return result.x.reshape(-1, 4), 100 * float(np.sqrt(np.mean(result.fun**2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--peaks", type=int, required=True)
    parser.add_argument("--limit", type=int, help="fit only the first K curves")
    args = parser.parse_args()
    if args.peaks < 1 or (args.limit is not None and args.limit < 1):
        parser.error("--peaks and --limit must be at least 1")
    with Path(args.file).open() as handle:
        names = handle.readline().strip().split(",")[1:]
        table = np.loadtxt(handle, delimiter=",", ndmin=2)
    began = time.process_time()
    fits = [fit(table[:, 0] / 10, y, args.peaks) for y in table.T[1:][: args.limit]]
    seconds = time.process_time() - began
    for name, (theta, rms) in zip(names, fits, strict=False):
        print(name, f"{rms:.4f}", *(f"{10 * r:.3f}" for r in sorted(theta[:, 0], reverse=True)))
    print(
        json.dumps(
            {
                "curves": len(fits),
                "cpu_seconds": round(seconds, 4),
                "rms_percent_median": round(float(np.median([f[1] for f in fits])), 4),
            }
        )
    )


if __name__ == "__main__":
    main()
