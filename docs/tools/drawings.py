"""Draw the coordinate frames and the two matrices: python -m docs.tools.drawings"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, FancyBboxPatch, Polygon, Rectangle

from tps_cli.core.geometry import BeamGeometry

IMAGES = Path(__file__).parents[1] / "images"
BEAM, PATIENT, METAL, SKIN = "#c2570c", "#1d4ed8", "#64748b", "#f3e2d0"


def _arrow(axes, start, step, label, colour):
    end = np.add(start, step)
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "lw": 1.5})
    _label(axes, end + 0.11 * np.divide(step, np.hypot(*step)), label, colour)


def _label(axes, place, text, colour="black"):
    axes.text(*place, text, color=colour, ha="center", va="center")


def _turn(axes, radius, start, end, label):
    """An angle, the short way from one direction to another."""
    turned = np.angle(complex(*end) / complex(*start))
    arc = radius * np.exp(1j * (np.angle(complex(*start)) + np.linspace(0, turned)))
    points = np.column_stack([arc.real, arc.imag])
    axes.plot(*points[:-2].T, color=BEAM, lw=1.2)
    axes.annotate("", points[-1], points[-6], arrowprops={"arrowstyle": "-|>", "color": BEAM, "shrinkB": 0})
    _label(axes, points[25] * (1 + 0.14 / radius), label, BEAM)


def _from_the_foot(axes):
    """The page's right and up are DICOM x and −y."""
    x, _, w = BeamGeometry((0, 0, 0), gantry_deg=40).axes[:, :2] * [1, -1]
    axes.add_patch(Rectangle((-0.6, -0.44), 1.2, 0.07, color=METAL))
    axes.add_patch(Ellipse((0, 0), 1.1, 0.72, color=SKIN))
    axes.add_patch(Polygon([-1.15 * w, 0.5 * w + 0.2 * x, 0.5 * w - 0.2 * x], color=BEAM, alpha=0.2, lw=0))
    axes.plot([0, 0], [0, 1.05], ":", color=METAL)
    axes.plot(*-1.15 * w, "o", color=BEAM)
    _label(axes, -1.28 * w, "source", BEAM)
    _turn(axes, 0.85, (0, 1), -w, "gantry 40°")
    _arrow(axes, (0, 0), (0.75, 0), "x", PATIENT)
    _arrow(axes, (0, 0), (0, -0.7), "y, and a phantom's depth", PATIENT)
    _label(axes, (0.85, -0.22), "patient's\nleft", PATIENT)


def _from_above(axes):
    """The page's right and up are the X and Y of a beam from straight above."""
    x, _, z = BeamGeometry((0, 0, 0), couch_deg=25).axes[:2].T
    top = [0.3 * across * x + along * z for across, along in ((-1, -0.95), (1, -0.95), (1, 0.6), (-1, 0.6))]
    axes.add_patch(FancyBboxPatch((-0.55, 1.05), 1.1, 0.1, "round,pad=0.03", color=METAL))
    _label(axes, (0, 1.1), "gantry", "white")
    axes.add_patch(Polygon(top, color=METAL, alpha=0.3, lw=0))
    axes.add_patch(Ellipse(-0.28 * z, 0.45, 1.15, angle=25, color=SKIN))
    axes.add_patch(Ellipse(0.4 * z, 0.24, 0.28, angle=25, color=SKIN))
    axes.plot([0, 0], [-1.05, 1.0], ":", color=METAL)
    _turn(axes, 1.02, (0, -1), -z, "couch 25°")
    _arrow(axes, (0, 0), 0.65 * x, "x", PATIENT)
    _arrow(axes, (0, 0), 0.8 * z, "z", PATIENT)


def _from_the_source(axes):
    """The page's right and up are DICOM x and z."""
    frame = BeamGeometry((0, 0, 0), collimator_deg=20).axes[:2, ::2]

    def block(left, right, low, high, **style):
        corners = np.array([(left, low), (right, low), (right, high), (left, high)])
        axes.add_patch(Polygon(corners @ frame, **style))

    block(-0.6, 0.6, -0.5, 0.5, color=BEAM, alpha=0.2, lw=0)
    for pair, low in enumerate(np.arange(-0.5, 0.49, 0.125)):
        half = 0.45 * np.sqrt(1 - ((low + 0.0625) / 0.52) ** 2)
        for ends in ((-0.6, -half), (half, 0.6)):
            block(*ends, low, low + 0.125, facecolor="#cbd5e1", edgecolor="white")
        if not pair:
            axes.text(*np.array([0.42, low + 0.055]) @ frame, "pair 1", ha="center", va="center", rotation=20)
    for name, (u, v) in {"X1": (-1, 0), "X2": (1, 0), "Y1": (0, -1), "Y2": (0, 1)}.items():
        centre, half = np.array([0.7 * u, 0.6 * v]), (0.1 if u else 0.8, 0.1 if v else 0.5)
        block(*np.ravel([centre - half, centre + half], "F"), color=METAL)
        _label(axes, centre @ frame, name, "white")
    axes.plot([0, 0], [0, 1.05], ":", color=METAL)
    _turn(axes, 0.95, (0, 1), frame[1], "collimator 20°")
    for direction, name in zip(frame, "XY", strict=True):
        _arrow(axes, (0, 0), 0.26 * direction, name, BEAM)


def frames():
    figure = Figure(figsize=(11.5, 4.2), layout="constrained")
    views = {
        "From the foot of the couch": _from_the_foot,
        "From above": _from_above,
        "From the source, with the gantry at the top": _from_the_source,
    }
    for axes, (title, draw) in zip(figure.subplots(1, 3), views.items(), strict=True):
        axes.set(xlim=(-1.15, 1.15), ylim=(-1.25, 1.25), aspect="equal", title=title)
        axes.axis("off")
        draw(axes)
    return figure


def matrices():
    """The source is nearer than in life, so that the rays' divergence shows."""
    figure, sad_cm = Figure(figsize=(11, 4.6), layout="constrained"), 40
    depths_cm = np.arange(-10.5, 11)
    kinds = {
        "The outer matrix: coarse rays through the whole patient": (np.arange(-22, 23, 2.0), METAL),
        "The window: fine rays through the aperture and its penumbra": (np.arange(-6, 6.1, 0.5), PATIENT),
    }
    for axes, (title, (rays_cm, colour)) in zip(figure.subplots(1, 2), kinds.items(), strict=True):
        axes.add_patch(Ellipse((0, 0), 32, 21, color=SKIN))
        field = [(side * 4 * (1 + d / sad_cm), d) for side, d in ((-1, -15), (1, -15), (1, 12), (-1, 12))]
        axes.add_patch(Polygon(field, color=BEAM, alpha=0.2, lw=0))
        across_cm = np.outer(1 + depths_cm / sad_cm, rays_cm)
        axes.plot(np.outer(1 + np.array([-15, 10.5]) / sad_cm, rays_cm), [-15, 10.5], color=colour, lw=0.3)
        axes.plot(across_cm, depths_cm, ".", color=colour, ms=2.5)
        _label(axes, (0, -16), "from the source", BEAM)
        axes.set(xlim=(-20, 20), ylim=(12.5, -17), aspect="equal", title=title)
        axes.axis("off")
    return figure


if __name__ == "__main__":
    for drawing in (frames, matrices):
        drawing().savefig(IMAGES / f"{drawing.__name__}.png", dpi=100)
