"""What a clinic says of a machine. A value that is None takes the default for the plan's hardware."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tps_cli.core.accessories import GoldenTable
from tps_cli.core.energy import Energy


@dataclass(frozen=True)
class LeafModel:
    name: str
    transmission: float  # of one layer, the mean through and between leaves
    leaf_end_offset_cm: float  # by which each tip is drawn back: half the dosimetric leaf gap
    tongue_and_groove_cm: float  # by which an exposed side reaches into its open neighbour
    x_jaws: bool = True  # whether the head has movable ones, whatever a plan lists
    y_jaws: bool = True
    widths_cm: tuple[tuple[float, ...], ...] = ()  # of each layer's leaves, by which a plan's are known


LEAF_MODELS = {
    "millennium120": LeafModel(
        "Millennium 120", 0.015, 0.085, 0.04, widths_cm=((1.0,) * 10 + (0.5,) * 40 + (1.0,) * 10,)
    ),
    "hd120": LeafModel("HD120", 0.012, 0.045, 0.03, widths_cm=((0.5,) * 14 + (0.25,) * 32 + (0.5,) * 14,)),
    "agility": LeafModel("Agility", 0.004, 0.0, 0.03, x_jaws=False, widths_cm=((0.5,) * 80,)),
    "halcyon": LeafModel(
        "Halcyon", 0.005, 0.005, 0.04, x_jaws=False, y_jaws=False, widths_cm=((1.0,) * 28, (1.0,) * 29)
    ),
    "generic": LeafModel("generic", 0.015, 0.05, 0.03),
}


@dataclass(frozen=True)
class LeafSettings:
    transmission: float | None = None
    leaf_end_offset_cm: float | None = None
    tongue_and_groove_cm: float | None = None
    x_jaws: bool | None = None
    y_jaws: bool | None = None


@dataclass(frozen=True)
class Machine:
    sad_cm: float = 100.0
    leaf_model: str | None = None  # a key of LEAF_MODELS, which plans are checked against
    leaves: LeafSettings = LeafSettings()
    leaves_by_energy: Mapping[Energy, LeafSettings] = field(default_factory=dict)
    block_transmission: float | None = None
    tray_factor: float | None = None
    golden_table: GoldenTable | None = None  # of the energy in use, where the clinic gives its own
    virtual_wedge_per_cm: Mapping[Energy, float] = field(default_factory=dict)  # Siemens's c times mu
    # The measured attenuation of each energy in a material, by the material's name in lower case.
    compensators_per_cm: Mapping[tuple[Energy, str], float] = field(default_factory=dict)
