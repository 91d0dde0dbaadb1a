"""A small patient of water, and the checks that every written plan must pass."""

import numpy as np
from pydicom import dcmread

from tests.dicom import makers as m

GOALS = "PTV,D95% >= 50 Gy,1\nPTV,D5% <= 55 Gy,1\nCord,D0.1cc <= 25 Gy,2\n"
# Leaf speed and gantry speed per second, the least gap and the span, in mm and degrees.
MACHINES = {
    "millennium120": (m.MILLENNIUM, 25, 4.8, 0.5, 150),
    "hd120": (m.HD120, 25, 4.8, 0.5, 150),
    "agility": (m.AGILITY, 35, 6, 1, 200),
}


def write_case(folder, goals=GOALS, **values):
    """A cylinder 10 cm across. The target lies off its middle, with the cord 8 mm from it."""
    planes = np.arange(-12.5, 13, 5)
    rois = (
        m.roi("Body", m.prism(m.circle(50), np.arange(-62.5, 63, 5)), "EXTERNAL"),
        m.roi("PTV", m.prism(m.circle(13, 8, -6), planes), "PTV"),
        m.roi("Cord", m.prism(m.circle(5, 8, 20), planes)),
        m.roi("Gland", m.prism(m.circle(10, -8, -6), planes)),  # it overlaps the target
        m.roi("Unused", []),
        m.roi("Air", m.prism(m.circle(5, 80, 0), planes)),
    )
    m.save(m.rtstruct(*rois, **values), folder / "case/structures.dcm")
    (folder / "goals.csv").write_text(f"roi,goal,priority\n{goals}", "utf-8")


def assert_deliverable(path, mlc, *, leaf_mm_s=None, mu_s=10):
    """Every control point, read with pydicom alone."""
    leaves, usual_mm_s, gantry_deg_s, gap_mm, span_mm = MACHINES[mlc]
    plan = dcmread(path)
    group = plan.FractionGroupSequence[0]
    for beam, reference in zip(plan.BeamSequence, group.ReferencedBeamSequence, strict=True):
        assert beam.BeamLimitingDeviceSequence[-1].LeafPositionBoundaries == list(leaves["MLCX"])
        state, rows = {}, []
        for point in beam.ControlPointSequence:
            for device in point.get("BeamLimitingDevicePositionSequence", []):
                state[device.RTBeamLimitingDeviceType] = np.reshape(device.LeafJawPositions, (2, -1))
            state["gantry"] = float(point.get("GantryAngle", state.get("gantry")))
            rows.append({**state, "mu": point.CumulativeMetersetWeight * reference.BeamMeterset})
        tips, gantry, mu = (np.array([row[key] for row in rows]) for key in ("MLCX", "gantry", "mu"))
        assert ("ASYMX" in state) == (mlc != "agility")
        for name, past_mm in (("ASYMX", 20), ("ASYMY", 100)):
            low, high = state.get(name, (-200, 200))
            assert -200 <= low <= past_mm and -past_mm <= high <= 200 and low < high
        assert np.diff(tips, axis=1).min() >= gap_mm - 1e-6 and np.abs(tips).max() <= 200
        assert tips[:, 0].max() <= 150 and tips[:, 1].min() >= -150
        assert np.ptp(tips, axis=(0, 2)).max() <= span_mm + 1e-6

        mu, turns = np.diff(mu), np.abs((np.diff(gantry) + 180) % 360 - 180)
        moves = np.abs(np.diff(tips, axis=0)).max(axis=(1, 2))
        if beam.BeamType == "STATIC":
            assert not turns.any() and not moves[mu > 0].any() and mu[mu != 0].min() >= 2
        elif turns.any():
            assert (moves <= (leaf_mm_s or usual_mm_s) * turns / gantry_deg_s + 1e-6).all()
            assert (mu / turns).min() >= 0.1 and (mu / turns).max() <= mu_s / 0.5
            assert turns.sum() < 360 and 180 not in gantry
        else:
            assert (moves <= (leaf_mm_s or usual_mm_s) * mu / mu_s + 1e-6).all()
