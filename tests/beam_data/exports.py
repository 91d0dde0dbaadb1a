"""Closed-form scans, and writers that export them as each vendor's software does."""

import struct
from dataclasses import dataclass

import numpy as np
from scipy.special import erf


@dataclass
class Curve:
    axis: str  # depth, x, y or diagonal
    position_cm: np.ndarray
    dose: np.ndarray
    field_cm: tuple = (10, 10)
    depth_cm: float = 0
    ssd_cm: float = 100
    mv: float = 6
    electrons: bool = False
    wedge_deg: int = 0
    beside_cm: float = 0

    def points_mm(self):
        """Rows of crossline, inline, depth and dose."""
        p, flat = self.position_cm, np.ones_like(self.position_cm)
        x, y, z = {
            "depth": (self.beside_cm * flat, 0 * flat, p),
            "x": (p, self.beside_cm * flat, self.depth_cm * flat),
            "y": (self.beside_cm * flat, p, self.depth_cm * flat),
            "diagonal": (p / 2**0.5, -p / 2**0.5, self.depth_cm * flat),
        }[self.axis]
        return list(zip(10 * x, 10 * y, 10 * z, self.dose, strict=True))


def depth_dose(side=10, fall=None, **labels):
    depth = np.r_[0:3:0.25, 3:30.1:1]
    fall = fall or 0.0548 - 0.0066 * np.log(side / 10)
    dose = 110 * (1 - 0.55 * np.exp(-2.4 * depth)) * np.exp(-fall * depth)
    return Curve("depth", depth, dose.round(2), **{"field_cm": (side, side), **labels})


def profile(axis="x", field_cm=(10, 10), depth_cm=10, shift_cm=0, slope=0, peak=0, **labels):
    half = {"x": field_cm[0], "y": field_cm[1], "diagonal": np.hypot(*field_cm)}[axis] / 2
    half *= 1 + depth_cm / 100
    position = np.arange(-round(half) - 3, round(half) + 3.01, 0.25)
    u = position - shift_cm
    dose = 2 + 49 * (1 - erf((abs(u) - half) / 0.45)) * np.exp(slope * u) / (1 + peak * u**2)
    return Curve(axis, position, dose.round(2), field_cm, depth_cm, **labels)


def mcc(curves, extra=""):
    text = "BEGIN_SCAN_DATA\n\tFORMAT=CC-Export V1.9\n"
    for n, c in enumerate(curves, 1):
        tags = {
            "MODALITY": "EL" if c.electrons else "X",
            "ENERGY": c.mv,
            "SSD": 10 * c.ssd_cm,
            "WEDGE_ANGLE": c.wedge_deg,
            "REF_FIELD_INPLANE": 123,
            "FIELD_INPLANE": 10 * c.field_cm[1],
            "FIELD_CROSSPLANE": 10 * c.field_cm[0],
            "SCAN_CURVETYPE": {"depth": "PDD", "y": "INPLANE_PROFILE"}.get(c.axis, "CROSSPLANE_PROFILE"),
            "SCAN_DEPTH": 10 * c.depth_cm,
            f"SCAN_OFFAXIS_{'INPLANE' if c.axis == 'x' else 'CROSSPLANE'}": 10 * c.beside_cm,
            "SCAN_DIAGONAL": "FIRST_DIAGONAL" if c.axis == "diagonal" else "NOT_DIAGONAL",
        }
        text += f"\tBEGIN_SCAN  {n}\n" + "".join(f"\t\t{key}={value}\n" for key, value in tags.items())
        rows = "".join(f"\t\t\t{10 * p:.2f}\t\t{d:.4E}\n" for p, d in zip(c.position_cm, c.dose, strict=True))
        text += f"\t\t{extra}\n\t\tBEGIN_DATA\n{rows}\t\tEND_DATA\n\tEND_SCAN  {n}\n"
    return (text + "END_SCAN_DATA\n").encode()


def rfa300(curves):
    text = f":MSR \t{len(curves)}\t # No. of measurements in file\n:SYS BDS 0 # Beam Data Scanner System\n"
    for c in curves:
        text += (
            f"#\n%SCN \tPRO\n%FSZ \t{10 * c.field_cm[0]}\t{10 * c.field_cm[1]}\n%SSD \t{10 * c.ssd_cm}\n"
            f"%BMT \t{'ELE' if c.electrons else 'PHO'} \t {c.mv}\n%WEG \t{c.wedge_deg}\n"
            f"%PTS \t{c.dose.size}\n"
        )
        text += "".join(f"= \t{y:7.2f}\t{x:7.2f}\t{z:7.2f}\t{d:7.2f}\n" for x, y, z, d in c.points_mm())
        text += ":EOM  # End of Measurement\n"
    return (text + ":EOF # End of File\n").encode()


def w2cad(curves):
    text = f"$NUMS {len(curves):03d}\n"
    for c in curves:
        kind = "WDP" if c.wedge_deg else {"depth": "OPD", "diagonal": "DPR"}.get(c.axis, "OPP")
        text += (
            f"$STOM\n# Comment: example\n%BMTY {'ELE' if c.electrons else 'PHO'}\n%TYPE {kind}\n"
            f"%FLSZ {10 * c.field_cm[0]:03}*{10 * c.field_cm[1]:03}\n%PNTS {c.dose.size:03d}\n"
            f"%SSD  {10 * c.ssd_cm}\n"
        )
        text += "".join(f"<{' '.join(f'{v:+07.2f}' for v in point)}>\n" for point in c.points_mm())
        text += "$ENOM\n"
    return (text + "$ENOF\n").encode()


def omnipro6(curves):
    text = ""
    for c in curves:
        x, y = (side / 2 for side in c.field_cm)
        text += (
            f"Clinic:\tA\n\nRadiation device\tlinac\n"
            f"Energy\t{c.mv} {'MeV Electron' if c.electrons else 'MV Photon'}\n"
            f"Wedge:\t {c.wedge_deg} °\nSAD, SSD [mm]:\t1000\t{10 * c.ssd_cm}\n"
            f"Field position inline (min, max) [cm]:\t{-y}\t{y}\n"
            f"Field position crossline (min, max) [cm]:\t{-x}\t{x}\nSetup comment:\t\n2 lines\n"
            f"Number Of Points:\t{c.dose.size}\nPoints [cm]:\tInline\tCrossline\tDepth\tRelative Dose\n"
        )
        rows = (f"\t{y / 10:.3f}\t{x / 10:.3f}\t{z / 10:.3f}\t{d}\n" for x, y, z, d in c.points_mm())
        text += "".join(rows).replace(".", ",") + ("Scan Angle:\t45\n" if c.axis == "diagonal" else "")
    return text.encode("latin-1")


def omnipro8(curves):
    text = ""
    for c in curves:
        text += (
            f"Measurement time:\t1/2/2020\nRadiation device:\tlinac\nEnergy:\t{c.mv} M{'e' * c.electrons}V\n"
            f"SSD:\t{10 * c.ssd_cm} mm\nField size:\t{10 * c.field_cm[0]} x {10 * c.field_cm[1]} mm\n"
            f"Wedge:\t{c.wedge_deg or 'none'}\n\nPoints [mm]:\n"
            "Inline\tCrossline\tDepth\tNormalized field\tCurrent field\tRatio\n"
        )
        text += (
            "".join(f"{y:.2f}\t{x:.2f}\t{z:.2f}\t{d}\t{7 * d:.1f}\t0\n" for x, y, z, d in c.points_mm())
            + "\n"
        )
    return text.encode()


def snctxt(curves):
    text = f"Tab-Delimited Scan Output\nFILE HEADER\nFile Scan Count\t{len(curves)}\t\n"
    for c in curves:
        text += (
            f"BEGIN SCAN\nSummary Beam Type\t{'Electron' if c.electrons else 'Photon'}\t\n"
            f"Summary Energy (MV/MeV)\t{c.mv}\t\nSummary FieldSize X (cm)\t{c.field_cm[0]}\t\n"
            f"Summary FieldSize Y (cm)\t{c.field_cm[1]}\t\n"
            f"Summary Wedge Angle (degrees)\t{c.wedge_deg or 15}\t\n"
            f"Summary Wedge Type\t{'Fixed' if c.wedge_deg else 'Open Field'}\t\n"
            "BEGIN DOSE TABLE\t\t\nAction\tInitial Scan\t\n\tX (cm)\tY (cm)\tZ (cm)\tRelative Dose (%)\n"
        )
        text += "".join(f"\t{x / 10:.3f}\t{y / 10:.3f}\t{z / 10:.3f}\t{d}\n" for x, y, z, d in c.points_mm())
        text += (
            f"END DOSE TABLE\nSource to Surface Distance (cm)\t{c.ssd_cm}\t\n"
            "BEGIN RAW DATA\n\t1\t2\t3\t4\nEND RAW DATA\nEND SCAN\t\t\n"
        )
    return text.encode()


def rfb(curves):
    def string(text):
        return bytes([len(text)]) + text.encode()

    content = string("Version:6.6.26") + struct.pack("<h", len(curves))
    for c in curves:
        x, y = (5 * side for side in c.field_cm)
        content += b"\xff\xff\1\0\5\0CBeam" + string("linac")
        wedge = 0 if c.wedge_deg else -1
        content += struct.pack("<2xdhh12x2xd2xd", c.mv, c.electrons, wedge, 10 * c.ssd_cm, 1000)
        content += string("") + b"\1\0" + 4 * string("-") + struct.pack("<2xd2xd2xd2xd2x", -y, y, -x, x)
        place = ("x", "y", "diagonal", "depth").index(c.axis)
        content += bytes(2 * place) + b"\1\0\3\x80" + bytes(41)
        content += b"".join(string("-") + bytes(gap) for gap in (8, 2, 0, 128, 0, 62, 108))
        content += struct.pack("<6dh", *c.points_mm()[0][:3], *c.points_mm()[-1][:3], c.dose.size)
        content += np.c_[10 * c.position_cm, c.dose].astype("<f8").tobytes() + bytes(2 * (8 - place))
    return content + bytes(2)


def own_csv(curves):
    """pdd.csv or profiles.csv, by the first curve."""
    profiles = curves[0].axis != "depth"
    text = f"field_x_cm,field_y_cm,ssd_cm,depth_cm,{'axis,position_cm,' * profiles}dose\n"
    for c in curves:
        setup = f"{c.field_cm[0]},{c.field_cm[1]},{c.ssd_cm}," + f"{c.depth_cm},{c.axis}," * profiles
        text += "".join(f"{setup}{p:g},{d:g}\n" for p, d in zip(c.position_cm, c.dose, strict=True))
    return text.encode()


VENDORS = (mcc, rfa300, w2cad, omnipro6, omnipro8, snctxt, rfb)
