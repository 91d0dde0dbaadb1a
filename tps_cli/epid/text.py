"""Kernels and delivered beams, in rows that read the same on the terminal and on paper."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tps_cli.core.plan import Beam
from tps_cli.dose.deliveries import PORTAL_IMAGES
from tps_cli.epid.conversion import Converted
from tps_cli.epid.kernel import PanelKernel
from tps_cli.epid.matching import Basis
from tps_cli.evaluation.checks import Check, rounded_down
from tps_cli.evaluation.fluence import FluenceComparison, FluenceFault
from tps_cli.reports.text import Listing

FAULTS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class ImagedBeam:
    """What was delivered in one fraction. Without a plan there is no beam, match or comparison."""

    images: tuple[Converted, ...]
    kernel: Path
    beam: Beam | None = None
    matched_by: tuple[Basis, ...] = ()  # for each image
    comparison: FluenceComparison | None = None
    kind = PORTAL_IMAGES

    @property
    def passed(self) -> bool:
        return self.comparison is None or self.comparison.passed

    @property
    def checks(self) -> list[Check]:
        """The beam's fluence against the planned one."""
        if not (self.beam and (found := self.comparison)):
            return []
        *whole, faults = found.checks
        if found.faults:
            faults = replace(faults, finding=f"{faults.finding}, the worst {self.place_of(found.faults[0])}")
        subject = f"the measured fluence of {self.beam}"
        return [
            replace(
                check, name=f"{check.name}: beam {self.beam.number}", finding=f"{subject} {check.finding}"
            )
            for check in (*whole, faults)
        ]

    def to_dict(self) -> dict[str, Any]:
        images = [
            {
                "path": image.acquisition.path,
                "matched_by": self.matched_by[index] if self.matched_by else None,
                "gantry_deg": image.acquisition.gantry_deg,
                "sid_cm": image.sid_cm,
                "rescale_slope": image.rescale[0],
                "rescale_intercept": image.rescale[1],
                "repaired_pixels": image.repaired_pixels,
            }
            for index, image in enumerate(self.images)
        ]
        keys: dict[str, Any] = {
            "beam": self.beam and self.beam.number,
            "kernel": self.kernel,
            "images": images,
        }
        if found := self.comparison:
            faults = [
                {
                    **asdict(f.box_cm),
                    "area_cm2": f.area_cm2,
                    "percent": f.percent,
                    "leaf_pairs": self.leaf_pairs(f),
                }
                for f in found.faults
            ]
            keys |= {
                "passed": found.passed,
                "ratio": found.ratio,
                "gamma": found.gamma.to_dict(),
                "faults": faults,
            }
        return keys

    def place_of(self, fault: FluenceFault) -> str:
        box, pairs = fault.box_cm, self.leaf_pairs(fault)
        leaves = (
            f", leaf pairs {pairs[0]} to {pairs[-1]}"
            if pairs[1:]
            else "".join(f", leaf pair {n}" for n in pairs)
        )
        return (
            f"{fault.percent:+.0f}% over {fault.area_cm2:.1f} cm², "
            f"at x {box.x1_cm:z.1f} to {box.x2_cm:z.1f} cm, y {box.y1_cm:z.1f} to {box.y2_cm:z.1f} cm{leaves}"
        )

    def leaf_pairs(self, fault: FluenceFault) -> list[int]:
        """Those under a fault, in the first layer of leaves, counted from 1 as DICOM lists them."""
        if not (self.beam and self.beam.points.leaves):
            return []
        banks, box = self.beam.points.leaves[0], fault.box_cm
        low, high = (box.y1_cm, box.y2_cm) if banks.travel == "x" else (box.x1_cm, box.x2_cm)
        covered_cm = np.diff(banks.boundaries_cm.clip(low, high))
        return (np.flatnonzero(covered_cm > covered_cm.max() / 2) + 1).tolist()


def kernel_listings(kernel: PanelKernel) -> dict[str, Listing]:
    spread = kernel.spread
    summary = [
        ["Beam", f"{kernel.machine}, {kernel.energy}"],
        ["Algorithm", kernel.algorithm],
        ["Gain", f"{kernel.gain:.6g} {kernel.unit or 'of signal'} per relative MU, at the isocentre"],
        ["Panel", f"pixels of {10 * kernel.pixel_cm:.4g} mm"],
        ["Horns", "restored: the images are flood-corrected" if kernel.flood else "taken as in the images"],
    ]
    terms = [["point", f"{spread.point_weight:.4f}"]]
    terms += [
        [f"{cm:g}", f"{weight:.4f}"] for cm, weight in zip(spread.ranges_cm, spread.weights, strict=True)
    ]
    fields = [
        [
            f.image,
            f"{round(f.field_x_cm, 1):g}x{round(f.field_y_cm, 1):g}",
            f"{f.sid_cm:.0f}",
            f"{f.mu * f.sc:.2f}",
            f"{f.centre_percent:+z.2f}",
            *(f"{rms:.2f}" for rms in (f.inside_rms_percent, f.edges_rms_percent, f.tails_rms_percent)),
        ]
        for f in kernel.fields
    ]
    headings = ["Image", "Field", "SID", "MU×Sc", "Centre", "Inside", "Edges", "Tails"]
    return {
        "EPID kernel": Listing(["", ""], summary),
        "Terms": Listing(["Range on the panel (cm)", "Weight"], terms),
        "Deconvolved − computed, in % of the centre (inside, edges and tails as rms)": Listing(
            headings, fields
        ),
    }


def fluence_listing(beams: Sequence[ImagedBeam]) -> Listing:
    rows = [
        [
            f"{imaged.beam.number} {imaged.beam.name}",
            str(len(imaged.images)),
            ", ".join(dict.fromkeys(imaged.matched_by)),
            f"{found.ratio:.4f}",
            rounded_down(found.gamma.pass_rate),
            str(len(found.faults)),
            "pass" if found.passed else "FAIL",
        ]
        for imaged in beams
        if imaged.beam and (found := imaged.comparison)
    ]
    return Listing(
        ["Beam", "Images", "Matched by", "Measured / planned", "2D pass %", "Faults", "Result"], rows
    )


def fault_lines(imaged: ImagedBeam) -> list[str]:
    faults = imaged.comparison.faults if imaged.comparison else ()
    lines = [f"Fault in {imaged.beam}: {imaged.place_of(fault)}." for fault in faults[:FAULTS_SHOWN]]
    more = len(faults) - FAULTS_SHOWN
    return lines + [f"There are {more} smaller faults in {imaged.beam}."] * (more > 0)


def failure_line(beams: Sequence[ImagedBeam]) -> str | None:
    failed = [str(imaged.beam.number) for imaged in beams if imaged.beam and not imaged.passed]
    which = f"beam{'s' * (len(failed) > 1)} {', '.join(failed)}"
    return f"the measured fluence of {which} differs from the plan" if failed else None


def image_listing(beams: Sequence[ImagedBeam]) -> Listing:
    rows = [
        [
            image.acquisition.path.name,
            str(imaged.beam.number) if imaged.beam else "",
            "" if (angle := image.acquisition.gantry_deg) is None else f"{round(angle, 1) % 360:g}",
            f"{image.sid_cm:.1f}",
            *(f"{value:.5g}" for value in image.rescale),
            str(image.repaired_pixels),
        ]
        for imaged in beams
        for image in imaged.images
    ]
    return Listing(["Image", "Beam", "Gantry", "SID", "Slope", "Intercept", "Repaired"], rows)
