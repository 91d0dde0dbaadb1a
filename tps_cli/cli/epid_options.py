"""Options for images, and what their text means."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Option

from tps_cli.cli.case_options import refuse_given
from tps_cli.cli.dose_options import FIELD, FieldSetup, given, numbers
from tps_cli.core.errors import InputError
from tps_cli.evaluation.gamma_criteria import GammaCriteria

if TYPE_CHECKING:
    from tps_cli.epid.aim import Aim
    from tps_cli.epid.files.rtimage import MissingTags
    from tps_cli.epid.fluence_image import FluenceImage
    from tps_cli.epid.portal_images import PortalImages

T = TypeVar("T")
DELIVERED, TAGS = "What was delivered", "Where an image lacks a tag"
_OWN = "the image's own"

FluenceOption = Annotated[
    Path | None,
    Option(
        metavar="IMAGE.dcm",
        help="Or an RTIMAGE in relative MU, by default at its own MU and angles.",
        show_default="none",
        rich_help_panel=FIELD,
    ),
]
EpidOption = Annotated[
    list[Path] | None,
    Option(
        metavar="DIR",
        help="Portal images taken in air: a folder or a file. Repeat for more.",
        show_default="none",
        rich_help_panel=DELIVERED,
    ),
]
KernelOption = Annotated[
    list[Path] | None,
    Option(
        metavar="KERNEL",
        help="From fit-epid-kernel. Repeat for each energy.",
        show_default="none",
        rich_help_panel=DELIVERED,
    ),
]
PairOption = Annotated[
    list[str] | None,
    Option(
        metavar="IMAGE=N",
        help="Pair an image with the plan's beam N. Repeat for more.",
        show_default="by reference, else by angle",
        rich_help_panel=DELIVERED,
    ),
]
GammaOption = Annotated[
    str | None,
    Option(
        metavar="PERCENT:MM:RATE",
        help="The 2D gamma of measured against planned fluence, and the per cent that must pass.",
        show_default="3:2:95",
        rich_help_panel=DELIVERED,
    ),
]
SidOption = Annotated[
    float | None,
    Option(metavar="CM", help="From the source to the panel.", show_default=_OWN, rich_help_panel=TAGS),
]
SadOption = Annotated[
    float | None,
    Option(metavar="CM", help="From the source to the isocentre.", show_default=_OWN, rich_help_panel=TAGS),
]
PixelOption = Annotated[
    float | None,
    Option(metavar="MM", help="The pixels' size on the panel.", show_default=_OWN, rich_help_panel=TAGS),
]
OffsetOption = Annotated[
    str | None,
    Option(
        metavar="X:Y",
        help="The panel's offset from the axis, in cm along IEC gantry x and y.",
        show_default=f"{_OWN}, else 0:0",
        rich_help_panel=TAGS,
    ),
]
InvertOption = Annotated[
    bool, Option("--epid-invert", help="The stored values fall with dose.", rich_help_panel=TAGS)
]


def by_image(option: str, texts: list[str] | None, parse: Callable[[str], T]) -> dict[str, T]:
    """From IMAGE=VALUE. A bare value goes under the name ""."""
    values: dict[str, T] = {}
    for text in texts or ():
        name, _, value = text.rpartition("=")
        if values.setdefault(name, parse(value)) != parse(value):
            raise InputError(f"{option} gives {name or 'the images'} two values", "Give one.")
    return values


@dataclass(frozen=True)
class TagSetup:
    epid_sid: SidOption = None
    epid_sad: SadOption = None
    epid_pixel_mm: PixelOption = None
    epid_offset: OffsetOption = None
    epid_invert: InvertOption = False

    def missing(self) -> "MissingTags":
        from tps_cli.epid.files.rtimage import MissingTags

        offset_cm = None if self.epid_offset is None else numbers("--epid-offset", self.epid_offset, "0:-2.5")
        distances = self.epid_sid, self.epid_sad, self.epid_pixel_mm
        return MissingTags(*distances, invert=self.epid_invert, **given(offset_cm=offset_cm))


@dataclass(frozen=True, kw_only=True)
class EpidSetup:
    epid: EpidOption = None
    epid_kernel: KernelOption = None
    epid_beam: PairOption = None
    epid_gamma: GammaOption = None
    tags: TagSetup

    def refuse_unused(self, fluence: Path | None = None) -> None:
        if not self.epid:
            unused = {**vars(self), "tags": None, **({} if fluence else vars(self.tags))}
            refuse_given("needs portal images", "Give --epid DIR, or leave it out.", **unused)

    def fluence_image(self, path: Path, field: FieldSetup) -> "FluenceImage":
        from tps_cli.epid.fluence_image import FluenceImage

        return FluenceImage(path, _aim(field), field.mu, self.tags.missing())

    def portal_images(
        self, beams: list[int] | None, field: FieldSetup | None = None, **unused: object
    ) -> "PortalImages":
        from tps_cli.epid.portal_images import PortalImages

        unused |= {"mu": field.mu, "collimator": field.collimator} if field else {}
        refuse_given("does not go with --epid: the images say what was delivered", "Leave it out.", **unused)
        pairs = by_image("--epid-beam", self.epid_beam, str.strip)
        for name, number in pairs.items():
            if not (name and number.isdecimal() and len(number) < 13):
                raise InputError(
                    f"--epid-beam is {f'{name}={number}'.lstrip('=')!r}", "Write it like field1.dcm=3."
                )
        percent, dta_mm, rate = numbers("--epid-gamma", self.epid_gamma or "3:2:95", "3:2:95")
        return PortalImages(
            self.epid or (),
            self.epid_kernel or (),
            beams or (),
            {name: int(number) for name, number in pairs.items()},
            self.tags.missing(),
            GammaCriteria(percent, dta_mm, pass_rate_percent=rate),
            **given(aim=field and _aim(field)),
        )


def _aim(setup: FieldSetup) -> "Aim":
    from tps_cli.core.plane import Jaws
    from tps_cli.epid.aim import Aim

    parsed = setup.open_field(Jaws.centred(10, 10))  # any jaws do
    return Aim(
        setup.ssd, parsed.isocentre_cm, setup.gantry, setup.collimator, setup.couch, parsed.field.arc_deg
    )
