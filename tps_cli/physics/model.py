"""The beam model: all that the engines need to know about one beam."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.machine import LEAF_RANGES, LeafSettings
from tps_cli.core.notices import warn
from tps_cli.core.plane import MAX_JAW_CM
from tps_cli.core.settings import Algorithm
from tps_cli.physics.accessory_models import ConeModel, WedgeModel
from tps_cli.physics.attenuation import TABLE_DEPTHS_CM
from tps_cli.physics.cones import FORWARD_POLAR_EDGES_DEG, ConeKernel, collapse
from tps_cli.physics.hardening import GAIN_DEPTHS_CM, HardeningResponse
from tps_cli.physics.head import EXTRA_FOCAL_SIGMAS_CM, TABLE_TANGENTS, Head
from tps_cli.physics.measurements import FieldSize
from tps_cli.physics.pencil import PENCIL_SIGMAS_CM, monte_carlo_pencil
from tps_cli.physics.spectrum import Spectrum

CONTAMINATION_SIGMAS_CM = np.array([0.0, 0.8, 2.0, 5.0, 12.0])  # at the isocentre plane
CONTAMINATION_DEPTHS_CM = TABLE_DEPTHS_CM[:101]

OFF_AXIS_DEPTH_STEP_CM = 2.5
OFF_AXIS_DEPTHS_CM = OFF_AXIS_DEPTH_STEP_CM * np.arange(17)


@dataclass(frozen=True, eq=False)
class Corrections:
    """What each algorithm has by itself, since each computes a slightly different phantom scatter."""

    calibration_constant: float = 1.0
    sc_sides_cm: np.ndarray = field(default_factory=lambda: np.array([10.0]))
    sc: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))  # [X side, Y side]
    output_fields_cm: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # where Sp is listed
    sp: np.ndarray = field(default_factory=lambda: np.zeros(0))
    off_axis: np.ndarray = field(
        default_factory=lambda: np.ones((TABLE_TANGENTS.size, OFF_AXIS_DEPTHS_CM.size))
    )
    # What the head's model leaves unexplained of the output of small squares that leaves shape.
    leaf_sides_cm: np.ndarray = field(default_factory=lambda: np.array([10.0]))
    leaf_outputs: np.ndarray = field(default_factory=lambda: np.ones(1))
    # Monte Carlo changes its photons' energies instead of the dose at depth, and has its own contamination.
    hardening: np.ndarray = field(default_factory=lambda: np.zeros(TABLE_TANGENTS.size))
    contamination_gy: np.ndarray | None = None  # in place of the model's

    def leaf_output(self, open_side_cm: float, field_side_cm: float) -> float:
        """The factor for leaves that close a field down, by the longer sides. Long slits thus get none."""
        opening, whole = np.interp([open_side_cm, field_side_cm], self.leaf_sides_cm, self.leaf_outputs)
        return float(opening / whole)

    def collimator_scatter(self, field_cm: FieldSize) -> float:
        """Sc: the fluence at the centre of an open field, relative to 10x10."""
        rows = np.arange(self.sc_sides_cm.size)
        x, y = (
            np.maximum(1 - np.abs(np.interp(side, self.sc_sides_cm, rows) - rows), 0) for side in field_cm
        )
        return float(x @ self.sc @ y)


_NO_CORRECTIONS = Corrections()


@dataclass(frozen=True, eq=False)
class BeamModel:
    energy: Energy
    sad_cm: float
    spectrum: Spectrum
    near: ConeKernel
    far: ConeKernel
    pencil_gy: np.ndarray  # [PENCIL_SIGMAS_CM, TABLE_DEPTHS_CM], per MU and without the inverse square
    contamination_gy: np.ndarray  # [CONTAMINATION_SIGMAS_CM, CONTAMINATION_DEPTHS_CM], likewise; not for PB
    head: Head = field(default_factory=Head)
    by_algorithm: Mapping[str, Corrections] = field(default_factory=dict)  # by the algorithm's name
    is_ideal: bool = False  # its fluence is known in photons, so no algorithm needs corrections
    leaves: LeafSettings = field(default_factory=LeafSettings)  # those values that were fitted
    measured_sides_cm: np.ndarray = field(
        default_factory=lambda: np.array([0.0, 2 * MAX_JAW_CM])
    )  # smallest, largest
    wedges: Mapping[str, WedgeModel] = field(default_factory=dict)  # the hard ones, by name
    cones: Mapping[str, ConeModel] = field(default_factory=dict)  # the stereotactic ones, by name
    hardening: HardeningResponse | None = None  # `hardening_response`, where that was worked out before
    caveats: tuple[str, ...] = ()  # warnings that belong in every result
    fit: dict[str, Any] = field(default_factory=dict)  # how it was made, for reports

    @classmethod
    def ideal(
        cls,
        spectrum: Spectrum,
        energy: Energy,
        sad_cm: float = 100.0,
        polar_edges_deg: tuple[float, ...] = FORWARD_POLAR_EDGES_DEG,
    ) -> "BeamModel":
        """A point source with a flat fluence of 10⁹ photons/cm² per MU at the isocentre, and nothing else."""
        near, far = collapse(spectrum, polar_edges_deg)
        no_contamination = np.zeros((CONTAMINATION_SIGMAS_CM.size, CONTAMINATION_DEPTHS_CM.size))
        pencil_gy = monte_carlo_pencil(spectrum)
        return cls(energy, sad_cm, spectrum, near, far, pencil_gy, no_contamination, is_ideal=True)

    def check(self) -> None:
        """Raise ValueError unless the tables fit one another: the kernels index them unchecked."""
        head, depths = self.head, TABLE_DEPTHS_CM.size
        shapes = [
            (self.spectrum.photons, self.spectrum.energy_mev.shape),
            (self.pencil_gy, (PENCIL_SIGMAS_CM.size, depths)),
            (self.contamination_gy, (CONTAMINATION_SIGMAS_CM.size, CONTAMINATION_DEPTHS_CM.size)),
            (self.measured_sides_cm, (2,)),
            (head.off_centre_ratio, TABLE_TANGENTS.shape),
            (head.source_sigma_cm, (2,)),
            (head.edge_offsets_cm, (2, head.edge_sides_cm.size)),
            (head.extra_focal_spreads, EXTRA_FOCAL_SIGMAS_CM.shape),
            (head.extra_focal_weights, EXTRA_FOCAL_SIGMAS_CM.shape),
        ]
        positive: list[Any] = [self.sad_cm, head.off_centre_ratio, head.spreads]
        if rim := head.primary_collimator:
            positive += [rim.tangent, rim.sigma_tangent, rim.shoulder_tangent]
        for cones in (self.near, self.far):
            shapes += [
                (cones.terma_gy, (depths,)),
                (cones.softer_gy, (min(cones.softer_gy.size, CONTAMINATION_DEPTHS_CM.size),)),
                (cones.cumulative, (cones.polar_rad.size, cones.radius_cm.size)),
                (cones.amplitudes, (cones.polar_rad.size, cones.rates_per_cm.shape[-1])),
                (cones.rates_per_cm, cones.amplitudes.shape),
            ]
            positive += [cones.rates_per_cm, cones.polar_rad, cones.terma_gy]
        for own in self.by_algorithm.values():
            shapes += [
                (own.sc, own.sc_sides_cm.shape * 2),
                (own.output_fields_cm, (own.sp.size, 2)),
                (own.hardening, TABLE_TANGENTS.shape),
                (self.contamination_of(own), self.contamination_gy.shape),
                (own.leaf_outputs, (own.leaf_sides_cm.size,)),
                (own.off_axis, (TABLE_TANGENTS.size, OFF_AXIS_DEPTHS_CM.size)),
            ]
            positive += [own.calibration_constant, own.sc, own.off_axis, own.leaf_outputs]
        if self.hardening:
            shapes.append((self.hardening.terms, (2, GAIN_DEPTHS_CM.size)))
        for wedge in self.wedges.values():
            shapes += [
                (wedge.thickness_cm, (wedge.position_cm.size,)),
                (wedge.fields_cm, (wedge.outputs.size, 2)),
            ]
            positive += [wedge.fields_cm, wedge.outputs, wedge.scatter.sigma_cm, wedge.scatter.spread]
        for cone in self.cones.values():
            positive += [cone.radius_cm, cone.sigma_cm, cone.tail_cm, list(cone.outputs.values())]
        if any(table.shape != shape for table, shape in shapes):
            raise ValueError("a table has the wrong size")
        if any(np.min(values) <= 0 for values in positive):
            raise ValueError("a value that must be positive is not")
        if any(
            not low <= self.leaves.given.get(name, low) <= high for name, (low, high) in LEAF_RANGES.items()
        ):
            raise ValueError("a value of the leaves is out of range")

    def warn_if_extrapolating(self, field_cm: FieldSize) -> None:
        smallest_cm, largest_cm = self.measured_sides_cm
        if min(field_cm) < smallest_cm - 0.01 or max(field_cm) > largest_cm + 0.01:
            warn(
                f"A field lies outside the measured sizes of the {self.energy} beam "
                f"({smallest_cm:g} to {largest_cm:g} cm), so the model extrapolates."
            )

    def corrections(self, algorithm: str) -> Corrections:
        if algorithm not in self.by_algorithm and not self.is_ideal:
            if algorithm not in tuple(Algorithm):
                warn(f"The algorithm {algorithm} is not commissioned, so it takes the corrections of cc.")
                return self.cc
            raise InputError(
                f"the model of the {self.energy} beam was not commissioned for the algorithm {algorithm}",
                f"Run `tps generate-beam-parameters --algorithm {algorithm}` for this beam.",
            )
        return self.by_algorithm.get(algorithm, _NO_CORRECTIONS)

    def corrected(self, algorithm: str, **changes: Any) -> "BeamModel":
        """This model with changes to one algorithm's corrections, which it need not have had."""
        changed = replace(self.by_algorithm.get(algorithm, _NO_CORRECTIONS), **changes)
        return replace(self, by_algorithm={**self.by_algorithm, str(algorithm): changed})

    def contamination_of(self, own: Corrections) -> np.ndarray:
        return self.contamination_gy if own.contamination_gy is None else own.contamination_gy

    @property
    def hardening_response(self) -> HardeningResponse:
        return self.hardening or HardeningResponse.of(self.spectrum)

    @property
    def cc(self) -> Corrections:
        return self.corrections("cc")

    @property
    def pb(self) -> Corrections:
        return self.corrections("pb")
