"""Fit a panel's kernel to images of open fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tps_cli.core.arguments import AnyPath, AnyPaths, as_path, as_paths
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import collect_warnings, warn
from tps_cli.core.plane import Jaws
from tps_cli.core.settings import Settings
from tps_cli.core.timing import Timing, timed, untimed
from tps_cli.dose.choices import BeamChoice, Calculation, beam_files, load_model
from tps_cli.dose.fields import MAX_MU
from tps_cli.epid.conversion import check_beam, prepared
from tps_cli.epid.files.kernel_file import kernel_record, write_kernel
from tps_cli.epid.files.rtimage import MissingTags, find_images, read_image
from tps_cli.epid.fitting import KernelFit, fit_kernel
from tps_cli.epid.image import Acquisition, PortalImage
from tps_cli.epid.kernel import PanelKernel
from tps_cli.epid.matching import named
from tps_cli.epid.open_fields import MIN_FIELD_CM, OpenImage
from tps_cli.formats.files import check_outputs, check_report_name
from tps_cli.reports.result import Result, Writers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
MAX_FIT_IMAGES = 50


@dataclass(frozen=True, eq=False, repr=False)
class KernelResult(Result):
    """A panel's fitted `kernel`. `save` writes the kernel itself (.json) and the fit's report (.pdf)."""

    fit: KernelFit
    images: Sequence[PortalImage]
    settings: Settings
    timing: Timing
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]

    @property
    def kernel(self) -> PanelKernel:
        return self.fit.kernel

    def _summary(self) -> str:
        kernel = self.kernel
        return (
            f"{kernel.machine}, {kernel.energy}, {kernel.algorithm.upper()}, from {len(self.images)} images"
        )

    def _keys(self) -> dict[str, Any]:
        return {
            **kernel_record(self.kernel),
            "settings": {"algorithm": self.settings.describe()["algorithm"]},
        }

    def _writers(self) -> Writers:
        return {".json": lambda path: write_kernel(path, self.kernel), ".pdf": self.write_report}

    def write_report(self, path: Path) -> None:
        from tps_cli.epid.kernel_report import write_kernel_report

        write_kernel_report(path, self.fit, self.images, self.warnings)

    def plot(self) -> "Figure":
        """A Matplotlib figure of how the panel spreads a signal."""
        from tps_cli.epid.kernel_report import draw_spread
        from tps_cli.reports.pages import drawing

        with drawing((9, 3.5)) as figure:
            figure.suptitle(self._summary())
            draw_spread(figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2), self.kernel.spread)
        return figure


def fit_epid_kernel(
    images: AnyPaths,
    *,
    beam: BeamChoice | None = None,
    calculation: Calculation | None = None,
    flood_corrected: bool = False,
    flood_sid_cm: float | None = None,
    fields: Mapping[str, Jaws] | None = None,
    mu: Mapping[str, float] | None = None,
    missing: MissingTags | None = None,
    out: AnyPath | None = None,
    report: AnyPath | None = None,
) -> KernelResult:
    """Fit a panel's kernel to `images` of open fields, which are files or folders.

    `beam` chooses the model, and `calculation` the algorithm. `fields` and `mu` go by an image's name, and
    are used in place of its tags; under the name "" they stand in for every image that has none. `missing`
    has the other tags that the images lack. `flood_corrected` says that they were divided by a flood field,
    taken at `flood_sid_cm`, which is by default the images' own. `out` is the kernel to write, a JSON file,
    and `report` a PDF.
    """
    images, out, report = as_paths(images), as_path(out), as_path(report)
    check_report_name(report)
    with collect_warnings() as warnings:
        settings, folder = (calculation or Calculation()).settings(), (beam or BeamChoice()).folder()
        labels = find_images(images)
        require_range("the number of images", len(labels), 1, MAX_FIT_IMAGES)
        check_outputs([out, report], inputs := (*(label.path for label in labels), *beam_files(folder)))
        model = load_model(folder)
        all_jaws = _values(
            labels, [label.jaws for label in labels], fields or {}, "jaws", "`fields`", "10x10"
        )
        all_mu = _values(labels, [label.mu for label in labels], mu or {}, "MU", "`mu`", "100")

        with timed() as timing:
            opened = []
            for label, jaws, image_mu in zip(labels, all_jaws, all_mu, strict=True):
                with untimed():
                    image = read_image(label.path, missing, label.frames)
                check_beam(image, model)
                model.warn_if_extrapolating(jaws.size_cm)
                opened.append(_open_image(image, jaws, image_mu))
            opened.sort(key=lambda image: math.prod(image.jaws.size_cm))
            portals = [image.portal for image in opened]
            pixel_cm, unit = _one_panel(portals)
            flood_cm = (
                _flood_sid_cm(portals, flood_sid_cm) if flood_corrected or flood_sid_cm is not None else None
            )
            fit = fit_kernel(opened, model, settings.algorithm, folder.machine, flood_cm)
        fit = replace(fit, kernel=replace(fit.kernel, pixel_cm=pixel_cm, unit=unit))
    result = KernelResult(fit, portals, settings, timing, tuple(warnings), inputs)
    if report:
        result.write_report(report)
    if out:
        write_kernel(out, fit.kernel)
    return result


def _values(
    labels: Sequence[Acquisition],
    stated: Sequence[T | None],
    given: Mapping[str, T],
    what: str,
    option: str,
    example: str,
) -> list[T]:
    by_image = {named(labels, name, option): value for name, value in given.items() if name}
    values = []
    for label, own in zip(labels, stated, strict=True):
        value = by_image.get(label, given.get("") if own is None else own)
        if value is None:
            remedy = f"Give {option} {label.path.name}={example}."
            raise InputError(f"the image does not state its {what}", remedy, file=label.path)
        if "" in given and label not in by_image and value != given[""]:
            warn(f"Images that state their {what} keep them, unless you write {option} IMAGE={example}.")
        values.append(value)
    return values


def _open_image(image: PortalImage, jaws: Jaws, mu: float) -> OpenImage:
    require_range(f"the MU of {image.path.name}", mu, 1e-3, MAX_MU)
    require_range(
        f"the shorter side of the field in {image.path.name}", min(jaws.size_cm), MIN_FIELD_CM, 60, "cm"
    )
    return OpenImage(image, prepared(image)[0], jaws, mu)


def _one_panel(images: Sequence[PortalImage]) -> tuple[float, str]:
    """The pixel size and the signal's unit."""
    kinds = [(round(float(image.pixels.pitch_cm.max()), 4), image.unit) for image in images]
    if len(set(kinds)) > 1:
        listed = ", ".join(
            f"{10 * pixel_cm:g} mm in {unit or 'no unit'}" for pixel_cm, unit in sorted(set(kinds))
        )
        warn(f"The images differ in pixel size or unit ({listed}). Each panel needs a kernel of its own.")
    return max(kinds, key=kinds.count)


def _flood_sid_cm(images: Sequence[PortalImage], given_cm: float | None) -> float:
    if given_cm is not None:
        return require_range("`flood_sid_cm`", given_cm, 50, 300, "cm")
    distances_cm = [image.sid_cm for image in images]
    if max(distances_cm) - min(distances_cm) > 1:
        raise InputError(
            "the images were taken at several distances", "Give the flood field's with `flood_sid_cm`."
        )
    return distances_cm[0]
