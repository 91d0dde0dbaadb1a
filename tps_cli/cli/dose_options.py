"""Options that describe a phantom, a field and a calculation, and what their text means."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tps_cli.cli import monte_carlo_options as monte_carlo
from tps_cli.cli import options
from tps_cli.cli.flags import flag_of
from tps_cli.cli.terminal import ask, is_interactive
from tps_cli.core.errors import InputError

if TYPE_CHECKING:
    from tps_cli.core.plane import Jaws
    from tps_cli.dose.choices import BeamChoice, Calculation
    from tps_cli.dose.deliveries import OpenField
    from tps_cli.dose.phantoms import Phantom

PHANTOM, FIELD, RESULT = "A water phantom", "A field", "The result"
_ROUND_A_CONE_CM = (5.0, 5.0)  # where Varian sets the jaws

PhantomOption = Annotated[
    str | None,
    Option(
        metavar="WxLxD",
        help="Width, length and depth in cm.",
        show_default="30x30x30",
        rich_help_panel=PHANTOM,
    ),
]
VoxelOption = Annotated[
    float | None, Option(metavar="CM", help="Its voxels' size.", show_default="0.25", rich_help_panel=PHANTOM)
]
SlabOption = Annotated[
    list[str] | None,
    Option(
        metavar="FROM:TO:DENSITY[:MATERIAL]",
        help="A layer between two depths in cm, with its electron density relative to water. The material is "
        "water, air, lung, adipose, muscle, bone or titanium. Repeat for more.",
        show_default="all water",
        rich_help_panel=PHANTOM,
    ),
]
BoxOption = Annotated[
    list[str] | None,
    Option(
        metavar="X1:X2:Y1:Y2:SLAB",
        help="A block: its sides in cm, then a slab's values. Repeat for more; later ones lie on top.",
        show_default="none",
        rich_help_panel=PHANTOM,
    ),
]
FieldOption = Annotated[
    str | None,
    Option(
        metavar="XxY",
        help="A centred field, in cm at the isocentre.",
        show_default="none",
        rich_help_panel=FIELD,
    ),
]
JawsOption = Annotated[
    str | None,
    Option(
        metavar="X1:X2:Y1:Y2",
        help="Or the jaws in cm, as in -5:5:0:10.",
        show_default="none",
        rich_help_panel=FIELD,
    ),
]
SsdOption = Annotated[
    float | None,
    Option(
        metavar="CM",
        help="From the source to a phantom's top at gantry 0, or to a patient's skin along the axis.",
        show_default="100 on a phantom",
        rich_help_panel=FIELD,
    ),
]
IsocentreOption = Annotated[
    str | None,
    Option(
        metavar="X:Y:Z",
        help="In a patient, where the field aims, in DICOM mm.",
        show_default="the plan's first, else the body's middle",
        rich_help_panel=FIELD,
    ),
]
AngleOption = Annotated[
    float | None, Option(metavar="DEG", help="IEC 61217 angle.", show_default="0", rich_help_panel=FIELD)
]
MuOption = Annotated[
    float | None,
    Option("--mu", metavar="MU", help="Monitor units.", show_default="100", rich_help_panel=FIELD),
]
WedgeOption = Annotated[
    str | None,
    Option(
        metavar="NAME[:WAY]",
        help="A commissioned wedge such as 45 or 45:LEFT, or a dynamic one such as EDW60IN. "
        "The ways are IN, OUT, LEFT and RIGHT.",
        show_default="none",
        rich_help_panel=FIELD,
    ),
]
ConeOption = Annotated[
    float | None,
    Option(
        metavar="MM",
        help="A commissioned cone, by its diameter at the isocentre. The jaws are then by default at 5x5.",
        show_default="none",
        rich_help_panel=FIELD,
    ),
]


@dataclass(frozen=True)
class FieldSetup:
    """The options that aim a field, as given."""

    ssd: float | None
    isocentre_mm: str | None
    gantry: float | None
    collimator: float | None
    couch: float | None
    arc: str | None
    mu: float | None

    def open_field(self, jaws: "Jaws", wedge: str | None = None, cone_mm: float | None = None) -> "OpenField":
        from tps_cli.dose.deliveries import OpenField
        from tps_cli.dose.fields import Field

        refuse_together(gantry=self.gantry, arc=self.arc)
        arc_deg = None if self.arc is None else numbers("--arc", self.arc, "181:179")
        angles = given(gantry_deg=self.gantry, collimator_deg=self.collimator, couch_deg=self.couch)
        field = Field(
            jaws,
            **given(mu=self.mu, ssd_cm=self.ssd, arc_deg=arc_deg),
            **angles,
            wedge=wedge,
            cone_mm=cone_mm,
        )
        return OpenField(field, parse_isocentre_cm(self.isocentre_mm), self.ssd)


@dataclass(frozen=True)
class ConvolutionSetup:
    """The options that choose a beam and a calculation, as given, less those of Monte Carlo."""

    beam_data: options.BeamDataOption = None
    machine: options.MachineOption = None
    energy: options.EnergyOption = None
    algorithm: options.AlgorithmOption = None
    integrator: options.IntegratorOption = None
    spacing: options.SpacingOption = None
    device: options.DeviceOption = None
    resources: options.ResourcesOption = None
    no_cache: options.NoCacheOption = False

    def beam(self) -> "BeamChoice":
        return beam_choice(self.beam_data, self.machine, self.energy, self.resources)

    def calculation(self, *, converged: bool = False) -> "Calculation":
        from tps_cli.dose.choices import Calculation

        chosen = self.algorithm, self.integrator, self.spacing, self.device, self.resources
        return Calculation(*chosen, cache=not self.no_cache, converged=converged)


@dataclass(frozen=True)
class CalculationSetup(ConvolutionSetup):
    """With those of Monte Carlo."""

    uncertainty: monte_carlo.UncertaintyOption = None
    seed: monte_carlo.SeedOption = None
    dose_to: monte_carlo.DoseToOption = None

    def calculation(self, *, converged: bool = False) -> "Calculation":
        chosen = super().calculation(converged=converged)
        return replace(chosen, uncertainty_percent=self.uncertainty, seed=self.seed, dose_to=self.dose_to)


@dataclass(frozen=True)
class ClusterSetup(CalculationSetup):
    """With a cluster to spread the calculation over."""

    workers: monte_carlo.WorkersOption = None
    scheduler: monte_carlo.SchedulerOption = None

    def calculation(self, *, converged: bool = False) -> "Calculation":
        return replace(
            super().calculation(converged=converged), workers=self.workers, scheduler=self.scheduler
        )


def numbers(option: str, text: str, *examples: str) -> tuple[float, ...]:
    """As many numbers as one of the `examples` has, parted as they are: by a colon, a comma or an x."""
    from tps_cli.formats.tables import parse_number

    between = next((mark for mark in ":," if mark in examples[-1]), "[xX×*]")
    counts = {len(re.split(between, example)) for example in examples}
    values = [parse_number(part) for part in re.split(between, text)]
    unclear = "," in text and len(counts) > 1  # 1,5 could be one number or two
    if unclear or None in values or len(values) not in counts:
        remedy = f"Write it like {' or '.join(examples)}{', with decimal points' * unclear}."
        raise InputError(f"{option} is {text!r}", remedy)
    return tuple(value for value in values if value is not None)


def given(**values: object) -> dict:
    """The values that are not None, so that the others keep their defaults."""
    return {name: value for name, value in values.items() if value is not None}


def refuse_together(**values: object) -> None:
    """At most one of these options may be given."""
    if len(names := [flag_of(name) for name in given(**values)]) > 1:
        raise InputError(f"{' and '.join(names)} exclude each other", "Give one of them.")


def beam_choice(
    beam_data: Path | None, machine: str | None, energy: str | None, resources: Path | None
) -> "BeamChoice":
    from tps_cli.dose.choices import BeamChoice

    return BeamChoice(beam_data, machine, energy, resources, ask if is_interactive() else None)


def parse_phantom(
    size: str | None, voxel_cm: float | None, slabs: list[str] | None, boxes: list[str] | None = None
) -> "Phantom":
    from tps_cli.dose.phantoms import Phantom

    return Phantom(
        **given(
            size_cm=None if size is None else numbers("--phantom", size, "30x30x30"),
            voxel_cm=voxel_cm,
            slabs=tuple(_with_material("--slab", slab, "5:15:0.26") for slab in slabs or ()),
            boxes=tuple(_with_material("--box", box, "-1:1:-1:1:7:9:1.74") for box in boxes or ()),
        )
    )


def _with_material(option: str, text: str, example: str) -> tuple[float | str, ...]:
    """The numbers of `example`, and a material's name if one follows them."""
    figures, _, name = text.rpartition(":")
    if text.count(":") == example.count(":") + 1 and name.strip()[:1].isalpha():
        return *numbers(option, figures, example), name
    return numbers(option, text, example)


def parse_isocentre_cm(text_mm: str | None) -> tuple[float, float, float] | None:
    if text_mm is None:
        return None
    x_mm, y_mm, z_mm = numbers("--isocentre-mm", text_mm, "0:-120:35")
    return x_mm / 10, y_mm / 10, z_mm / 10


def parse_jaws(field: str | None, jaws: str | None, cone_mm: float | None = None) -> "Jaws | None":
    from tps_cli.core.errors import require_range
    from tps_cli.core.plane import MAX_JAW_CM, Jaws
    from tps_cli.dose.fields import MIN_FIELD_CM

    refuse_together(field=field, jaws=jaws)
    if field is not None:
        sides_cm = numbers("--field", field, "10x10")
        return Jaws.centred(
            *(require_range("a side of --field", s, MIN_FIELD_CM, 2 * MAX_JAW_CM, "cm") for s in sides_cm)
        )
    if jaws is not None:
        return Jaws(*numbers("--jaws", jaws, "-5:5:-5:5"))
    return None if cone_mm is None else Jaws.centred(*_ROUND_A_CONE_CM)
