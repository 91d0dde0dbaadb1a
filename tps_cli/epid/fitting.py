"""Fitting the panel's kernel and gain to images of open fields.

With the ranges fixed, an image is linear in the weights, so the fit has one minimum and needs no start.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from itertools import combinations

import numpy as np
import scipy

from tps_cli.core.errors import InputError
from tps_cli.core.notices import track, warn
from tps_cli.core.plane import FluenceMap, Jaws, Plane
from tps_cli.core.threads import thread_map
from tps_cli.epid.conversion import deconvolved
from tps_cli.epid.image import Pixels
from tps_cli.epid.kernel import LEAST_TRANSFER, FittedField, Flood, PanelKernel, Spread, spread_by
from tps_cli.epid.open_fields import ExpectedImage, OpenImage
from tps_cli.physics.head import TABLE_TANGENTS
from tps_cli.physics.measurements import equivalent_square_cm
from tps_cli.physics.model import BeamModel

RANGES_CM = tuple(np.geomspace(0.04, 7, 10).round(3).tolist())
ENOUGH_SIZES = 3
_SIZE_RATIO = 1.25  # equivalent squares closer than this count as one size
_ALLOWED = {"centre": 0.002, "inside": 0.005, "edges": 0.01, "tails": 0.002}  # rms error in each zone
_NEGATIVE_WEIGHT = 0.2  # one of this size costs as much as a zone at its allowed error
_POINT_SHARE = 1.5 * LEAST_TRANSFER  # of each fitted term, which keeps the kernel invertible
_PASSES = 3  # the edges and the flood field's image depend a little on the kernel
_POOR_PERCENT = {"centre": 1.0, "inside": 2.0}
_USELESS_PERCENT = 15.0
_EDGE_OFFSET_CM = 0.2


@dataclass(frozen=True, eq=False)
class KernelFit:
    kernel: PanelKernel
    maps: tuple[tuple[FluenceMap, FluenceMap, FluenceMap], ...]  # each field's computed, image, deconvolved
    jaws: tuple[Jaws, ...]


def fit_kernel(
    images: Sequence[OpenImage],
    model: BeamModel,
    algorithm: str,
    machine: str,
    flood_sid_cm: float | None,
) -> KernelFit:
    """`flood_sid_cm` says that the images were divided by a flood field taken at that distance."""
    sizes = _count_sizes([image.jaws for image in images])
    terms = None if sizes >= ENOUGH_SIZES else sizes + 1
    flood = None
    if flood_sid_cm is not None:
        radii_cm = (TABLE_TANGENTS * flood_sid_cm).round(6)
        flood = Flood(tuple(radii_cm.tolist()), tuple(model.head.off_centre_ratio.tolist()))
    kernel = PanelKernel(algorithm, machine, model.energy, 1.0, Spread(), flood)

    def match(image: OpenImage) -> tuple[ExpectedImage, np.ndarray]:
        target = image.target(deconvolved(image.signal, kernel), model, algorithm)
        return target, _normal_equations(image.signal, target, kernel)

    for _ in track(range(_PASSES), "Fitting the kernel"):
        targets, equations = zip(*thread_map(match, images), strict=True)
        gain, spread = _solve(np.mean(equations, axis=0), terms)
        kernel = replace(kernel, gain=gain, spread=spread)

    results = list(thread_map(lambda image: deconvolved(image.signal, kernel), images))
    level = float(np.mean([target.centre_of(r.values) for target, r in zip(targets, results, strict=True)]))
    kernel = replace(kernel, gain=kernel.gain * level)
    fields, maps = [], []
    for image, target, result in zip(images, targets, results, strict=True):
        values = result.values / np.float32(level)
        fields.append(_judged(image, target, values, model, algorithm))
        parts = target.fluence, image.signal.values / np.float32(kernel.gain), values
        computed, signal, found = (image.in_beam_frame(part).upright() for part in parts)
        plane = Plane.covering(*found.plane.bounds_cm, 0.1)
        maps.append((computed.on(plane), signal.on(plane), found.on(plane)))
    caveats = _caveats(fields, sizes, len(spread.weights))
    for caveat in caveats:
        warn(caveat)
    kernel = replace(kernel, fields=tuple(fields), caveats=tuple(caveats))
    return KernelFit(kernel, tuple(maps), tuple(image.jaws for image in images))


def _count_sizes(jaws: Sequence[Jaws]) -> int:
    count, last_cm = 0, 0.0
    for side_cm in sorted(equivalent_square_cm(each.size_cm) for each in jaws):
        if side_cm > _SIZE_RATIO * last_cm:
            count, last_cm = count + 1, side_cm
    return count


def _normal_equations(signal: Pixels, target: ExpectedImage, kernel: PanelKernel) -> np.ndarray:
    """The weighted products of: the fluence, the fluence spread over each range, and the signal."""
    spreads = [Spread((range_cm,), (1 - _POINT_SHARE,)) for range_cm in RANGES_CM]
    flood = kernel.flood.signal(signal, kernel.spread) if kernel.flood else 1
    spread = spread_by(spreads, signal.holding(target.fluence))
    columns = np.array([target.fluence, *spread, signal.values * flood])
    products = np.zeros((len(columns),) * 2)
    for name, zone in target.zones.items():
        if zone.any():
            rows = columns[:, zone].astype(float) / (target.centre * _ALLOWED[name])
            rows = rows.mean(axis=1, keepdims=True) if name == "centre" else rows
            products += rows @ rows.T / rows.shape[1]
    return products


def _solve(products: np.ndarray, terms: int | None) -> tuple[float, Spread]:
    """The gain and the spread: over all ranges, or else over the best few."""
    rough_gain = np.sqrt(products[-1, -1] / products[0, 0])
    scales = np.r_[np.ones(len(products) - 1), 1 / rough_gain]
    squares, directions = np.linalg.eigh(products * np.outer(scales, scales))
    root = np.sqrt(np.maximum(squares, 0))[:, None] * directions.T
    design, wanted, count = root[:, :-1], root[:, -1], len(RANGES_CM)

    def result(amounts: np.ndarray) -> tuple[float, Spread]:
        weights = (1 - _POINT_SHARE) * amounts[1:] / amounts.sum()
        used = np.flatnonzero(weights)
        spread = Spread(tuple(RANGES_CM[term] for term in used), tuple(weights[used].tolist()))
        return float(amounts.sum() * rough_gain), spread

    if terms is None:  # a blur with a shoulder needs negative weights, which come at a price
        price = np.hstack([np.zeros((count, count + 1)), np.eye(count) / _NEGATIVE_WEIGHT])
        signed = np.vstack([np.hstack([design, -design[:, 1:]]), price])
        amounts = scipy.optimize.nnls(signed, np.r_[wanted, np.zeros(count)], maxiter=10_000)[0]
        gain, spread = result(amounts[: count + 1] - np.r_[0, amounts[count + 1 :]])
        if gain > 0 and spread.is_invertible:
            return gain, spread
    choices = combinations(range(1, count + 1), terms or count)
    fits = (
        scipy.optimize.nnls(design * np.isin(range(count + 1), (0, *c)), wanted, maxiter=10_000)
        for c in choices
    )
    return result(min(fits, key=lambda fit: fit[1])[0])


def _judged(
    image: OpenImage, target: ExpectedImage, found: np.ndarray, model: BeamModel, algorithm: str
) -> FittedField:
    percent = 100 * (found - target.fluence) / target.centre

    def rms(zone: str) -> float:
        return float(np.sqrt(np.mean(percent[target.zones[zone]] ** 2))) if target.zones[zone].any() else 0.0

    x_cm, y_cm = image.jaws.size_cm
    field = FittedField(
        image.portal.path.name,
        x_cm,
        y_cm,
        image.portal.sid_cm,
        image.mu,
        model.corrections(algorithm).collimator_scatter((x_cm, y_cm)),
        100 * (target.centre_of(found) - 1),
        rms("inside"),
        rms("edges"),
        rms("tails"),
        float(np.abs(np.subtract(astuple(target.jaws), astuple(image.jaws))).max()),
    )
    if not max(abs(field.centre_percent), field.inside_rms_percent) < _USELESS_PERCENT:
        raise InputError(
            f"no kernel fits: this image stays {field.centre_percent:+.0f}% off at its centre and "
            f"{field.inside_rms_percent:.0f}% rms inside",
            "All images must be open fields of one panel and one beam. Check their MU, or give it with `mu`.",
            file=image.portal.path,
        )
    return field


def _caveats(fields: Sequence[FittedField], sizes: int, terms: int) -> list[str]:
    caveats = []
    if sizes < ENOUGH_SIZES:
        caveats.append(
            f"Too few field sizes ({sizes}) to fix the kernel, so it is a simpler one, with {terms} "
            f"exponential{'s' * (terms != 1)}. Give at least {ENOUGH_SIZES}, from about 3x3 to 20x20."
        )
    for field in fields:
        if (
            abs(field.centre_percent) > _POOR_PERCENT["centre"]
            or field.inside_rms_percent > _POOR_PERCENT["inside"]
        ):
            caveats.append(
                f"{field.image} fits poorly: {field.centre_percent:+.1f}% at the centre, "
                f"{field.inside_rms_percent:.1f}% rms inside. Check its MU and panel, the beam model, and "
                "whether `flood_corrected` applies."
            )
        if field.edge_offset_cm > _EDGE_OFFSET_CM:
            caveats.append(
                f"An edge in {field.image} lies {10 * field.edge_offset_cm:.1f} mm from its jaw. "
                "Check the panel's distance and offset."
            )
    return caveats
