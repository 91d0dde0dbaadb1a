"""What a clinic says of a machine. A value that is None takes the default for the plan's hardware."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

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
    rounded_end_cm: float = (
        0.0  # the part of the offset that passes through the tip, beyond its shadow's edge
    )


LEAF_RANGES = {
    "transmission": (0, 0.1),
    "leaf_end_offset_cm": (-0.3, 0.3),
    "tongue_and_groove_cm": (0, 0.1),
    "rounded_end_cm": (0, 0.2),
}
DLG_MM_PER_OFFSET_CM = 20.0  # the dosimetric leaf gap is that of both tips

# A tip of radius R passes as much as an opening of 1 / (4 mu² R m), where m is its distance from the source
# over the SAD. Varian's radii are 8 and 16 cm. The other makes have too little offset to hold their share.
LEAF_MODELS = {
    "millennium120": LeafModel(
        "Millennium 120",
        0.015,
        0.085,
        0.04,
        widths_cm=((1.0,) * 10 + (0.5,) * 40 + (1.0,) * 10,),
        rounded_end_cm=0.075,
    ),
    "hd120": LeafModel(
        "HD120",
        0.012,
        0.045,
        0.03,
        widths_cm=((0.5,) * 14 + (0.25,) * 32 + (0.5,) * 14,),
        rounded_end_cm=0.04,
    ),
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
    rounded_end_cm: float | None = None

    @classmethod
    def of(cls, model: LeafModel) -> "LeafSettings":
        return cls(**{entry.name: getattr(model, entry.name) for entry in fields(cls)})

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def applied_to(self, model: LeafModel) -> LeafModel:
        """A default tip passes no more than the whole offset, so leaves without a gap have square ends."""
        model = replace(model, **self.given)
        if self.rounded_end_cm is not None:
            return model
        return replace(model, rounded_end_cm=min(model.rounded_end_cm, max(model.leaf_end_offset_cm, 0.0)))

    @staticmethod
    def text(name: str, value: float) -> str:
        """As one writes it in machine.toml."""
        if name == "leaf_end_offset_cm":
            return f"dlg_mm = {DLG_MM_PER_OFFSET_CM * value:.3g} ({name} = {value:.3g})"
        return f"{name} = {value:.3g}"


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
    limits: Mapping[str, float] = field(default_factory=dict)  # those fields of `Limits` that it sets
    fitted_leaves: LeafSettings = LeafSettings()  # what the commissioning of the beam in use found

    def leaf_settings(self, energy: Energy | None) -> LeafSettings:
        """The machine's values for this energy, then those for any, then the fitted ones."""
        own = [settings for key, settings in self.leaves_by_energy.items() if key == energy]
        layers = (self.fitted_leaves, self.leaves, *own)
        return LeafSettings(**{name: value for layer in layers for name, value in layer.given.items()})

    def own_leaves(self, energy: Energy | None) -> LeafModel:
        """Where no plan shows which they are."""
        return self.leaf_settings(energy).applied_to(LEAF_MODELS[self.leaf_model or "generic"])

    def with_leaves(self, energy: Energy, **values: Any) -> "Machine":
        return replace(self, leaves_by_energy={energy: replace(self.leaf_settings(energy), **values)})
