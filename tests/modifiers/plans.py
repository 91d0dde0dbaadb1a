"""Beams with accessories, as planning systems write them."""

import numpy as np

from tests.dicom import makers as m


def wedge(name="EDW60IN", orientation=0, angle=60, kind="DYNAMIC"):
    """The values of a beam that has this wedge."""
    entry = m.item(
        WedgeNumber=1, WedgeType=kind, WedgeID=name, WedgeAngle=angle, WedgeOrientation=orientation
    )
    return {"NumberOfWedges": 1, "WedgeSequence": [entry]}


def compensator(rows, corner_mm, pixel_mm, material=None, **values):
    """`rows` are as the file has them, from +Y down: transmissions, or with a material thicknesses in mm."""
    rows = np.asarray(rows, float)
    data = {"CompensatorThicknessData" if material else "CompensatorTransmissionData": rows.ravel().round(5)}
    entry = m.item(
        CompensatorID="C1",
        MaterialID=material,
        CompensatorRows=rows.shape[0],
        CompensatorColumns=rows.shape[1],
        CompensatorPosition=corner_mm,
        CompensatorPixelSpacing=pixel_mm,
        **data | values,
    )
    return {"NumberOfCompensators": 1, "CompensatorSequence": [entry]}


def doses_gy(run, beam, points_cm, *options, position="HFS"):
    """The beam's dose at points of a tank of water, in DICOM coordinates."""
    m.water_case("case", beam, counts=(44, 44, 44), position=position)
    np.savetxt("points.csv", 10 * np.array(points_cm), delimiter=",", header="x_mm,y_mm,z_mm", comments="")
    result = run("compute-dose", "case", "--points", "points.csv", *options).json
    return np.array([point["dose_gy"] for point in result["points"]])
