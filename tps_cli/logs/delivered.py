"""A beam as it was delivered: control points made of a log's actual positions and MU."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tps_cli.core.plan import Beam, ControlPoints
from tps_cli.logs.course import snapshot_weights
from tps_cli.logs.log import Axes
from tps_cli.logs.matching import Part

# A snapshot is dropped where it lies this near to the straight way between its neighbours.
_NEAR_CM, _NEAR_DEG, _NEAR_MU = 0.01, 0.1, 0.01
AT_REST_DEG = 0.3  # an angle that wanders less is its encoder's noise


def delivered_beam(parts: Sequence[Part], planned_mu: float) -> tuple[Beam, float]:
    """One fraction's beam, and its MU. What a log does not hold, such as the isocentre, is the plan's."""
    beam, before_mu = parts[0].beam, np.zeros(2)
    tables = []
    for part in parts:
        table = _thinned(_table(part, planned_mu))
        table[:, :2] += before_mu
        before_mu = table[-1, :2]
        tables.append(table)
    meters, angles_deg, jaws_cm, leaves_cm = np.split(np.vstack(tables), [2, 5, 9], axis=1)
    mu, wedged_mu = meters.T
    if not mu[-1]:
        return beam, 0.0
    mean_deg = np.average(angles_deg, 0, snapshot_weights(mu))
    angles_deg = np.where(np.ptp(angles_deg, axis=0) < AT_REST_DEG, mean_deg, angles_deg)
    x_jaws, y_jaws = (
        None if np.isnan(jaws).any() else _uncrossed(jaws) for jaws in np.split(jaws_cm, 2, axis=1)
    )
    planned = beam.points.leaves
    ends = np.cumsum([banks.positions_cm.shape[2] for banks in planned], dtype=int)
    layers = np.split(leaves_cm.reshape(len(mu), 2, -1), ends, axis=2)
    leaves = tuple(
        replace(b, positions_cm=_uncrossed(layer)) for b, layer in zip(planned, layers, strict=False)
    )
    points = ControlPoints(mu / mu[-1], angles_deg, x_jaws, y_jaws, leaves)
    inserted = tuple((np.diff(wedged_mu) > np.diff(mu) / 2).tolist())
    wedges = tuple(
        replace(wedge, inserted=inserted) if wedge.kind == "hard" else wedge
        for wedge in beam.accessories.wedges
        if wedge.kind == "hard" or not any(part.shows_sweep for part in parts)  # or the jaws make it
    )
    return replace(beam, points=points, accessories=replace(beam.accessories, wedges=wedges)), float(mu[-1])


def _table(part: Part, planned_mu: float) -> np.ndarray:
    """[snapshot, (MU, wedged MU, 3 angles, 4 jaws, leaves)] while the beam was on."""
    course, logged = part.course, part.field.actual
    planned = course.at(part.shares)
    angles_deg = planned.angles_deg + (logged.angles_deg - planned.angles_deg + 180) % 360 - 180
    angles_deg[:, 2] = (
        np.nan
    )  # a couch that image guidance turned has put the patient where the plan has them
    mu = np.column_stack([part.mu(planned_mu), part.wedged_mu(planned_mu)])
    table = _columns(mu, Axes(angles_deg, logged.jaws_cm, logged.leaves_cm))
    table = np.where(np.isnan(table), _columns(mu, planned), table)
    if part.field.expected is None:  # a record may leave out control points, which then went as planned
        gaps = np.abs(course.weights[:, None] - part.shares).min(axis=1) > part.slack
        gaps &= (part.start < course.weights) & (course.weights < part.end)
        shares = np.r_[part.start, course.weights[gaps]]
        meters = np.column_stack([shares, course.wedged_share(shares)])
        added_mu = (meters[1:] - meters[0]) * mu[-1, 0] / (part.end - part.start or 1)
        table = np.vstack([table, _columns(added_mu, course.axes[gaps])])
        table = table[np.argsort(table[:, 0], kind="stable")]
    on = snapshot_weights(table[:, 0]) > 0
    return table[on] if on.any() else table


def _columns(mu: np.ndarray, axes: Axes) -> np.ndarray:
    return np.column_stack([mu, axes.angles_deg, axes.jaws_cm, axes.leaves_cm[:, 0], axes.leaves_cm[:, 1]])


def _thinned(table: np.ndarray) -> np.ndarray:
    """Douglas and Peucker's simplification, with every axis a function of the MU."""
    mu = table[:, 0]
    near = np.r_[_NEAR_MU, [_NEAR_DEG] * 3, [_NEAR_CM] * (table.shape[1] - 5)]
    scaled = np.nan_to_num(table[:, 1:]) / near
    kept, stretches = {0, len(mu) - 1}, [(0, len(mu) - 1)]
    while stretches:
        first, last = stretches.pop()
        if last - first > 1:
            along = (mu[first + 1 : last, None] - mu[first]) / (mu[last] - mu[first] or 1)
            straight = scaled[first] + along * (scaled[last] - scaled[first])
            strays = np.abs(scaled[first + 1 : last] - straight).max(axis=1)
            if strays.max() > 1:
                kept.add(farthest := first + 1 + int(strays.argmax()))
                stretches += [(first, farthest), (farthest, last)]
    return table[sorted(kept)]


def _uncrossed(sides_cm: np.ndarray) -> np.ndarray:
    """Opposed edges that touch may be logged as crossing by a hair."""
    return np.maximum.accumulate(sides_cm, axis=1)
