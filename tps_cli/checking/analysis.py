"""What is asked of a comparison, whether of two files or of a plan, with the ROIs' names looked up."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tps_cli.checking.targets import target_rois
from tps_cli.core.arguments import as_texts
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.grid import Volume
from tps_cli.core.notices import warn
from tps_cli.core.structures import Roi, StructureSet
from tps_cli.evaluation.comparison import DEFAULT_METRICS, Comparison, compare
from tps_cli.evaluation.dvh import Metric
from tps_cli.evaluation.gamma_criteria import GammaCriteria
from tps_cli.evaluation.goals import Goal
from tps_cli.formats.goals_file import read_goals
from tps_cli.physics.body import NO_ANATOMY

COMPARING_BYTES = 24  # for each voxel of the reference, beside the two doses


@dataclass(frozen=True)
class Analysis:
    criteria: GammaCriteria
    high_dose_percent: float
    target_percent: float
    rescale: bool
    rois: Sequence[Roi]  # that get a DVH
    within: Roi | None
    targets: Mapping[Roi, str]  # each with its source
    metrics: Sequence[Metric]
    goals: Sequence[Goal] = ()  # that the evaluated dose must meet

    @classmethod
    def of(
        cls,
        structures: StructureSet | None,
        criteria: GammaCriteria | None,
        high_dose_percent: float,
        target_percent: float,
        rescale: bool,
        rois: Sequence[str],
        within: str | None,
        targets: Sequence[str],
        metrics: Sequence[str],
        goals: Path | None = None,
        referenced: Collection[int | str] = (),
    ) -> "Analysis":
        """The `rois` are by default all but couch, fixation and bolus. `referenced` are a plan's targets."""
        structures = structures or StructureSet(())
        named = dict.fromkeys(map(structures.find, as_texts(rois)))
        return cls(
            criteria or GammaCriteria(),
            require_range("`high_dose_percent`", high_dose_percent, 0.01, 100, "%"),
            require_range("`target_percent`", target_percent, 0.01, 100, "%"),
            rescale,
            list(named) or [roi for roi in structures.rois if roi.kind not in NO_ANATOMY],
            None if within is None else structures.find(within),
            target_rois(structures, targets, referenced),
            tuple(dict.fromkeys([*DEFAULT_METRICS, *map(Metric.parse, as_texts(metrics))])),
            read_goals(goals, structures) if goals else (),
        )

    def warn_of_odd_criteria(self, reference: Volume) -> None:
        """Those that are legal, but likelier a slip of the unit which lets a wrong dose pass."""
        criteria = self.criteria
        for name, percent in (("pass rate", criteria.pass_rate_percent), ("cutoff", criteria.cutoff_percent)):
            if 0 < percent < 1:
                warn(f"The {name} is {percent:g}%, not {100 * percent:g}%: it is given in per cent.")
        if criteria.normalisation and criteria.normalisation > 1.2 * (highest := reference.values.max()) > 0:
            warn(
                f"The normalisation dose is {criteria.normalisation / highest:.3g} times the reference's "
                "maximum, which loosens the criteria. Check that it is in Gy, and for the same fractions."
            )

    def compare(
        self,
        reference: Volume,
        evaluated: Volume,
        points_cm: np.ndarray | None,
        blamed: Path | str | None,
        body: np.ndarray | None = None,
        extended: Volume | None = None,
    ) -> Comparison:
        """Gamma counts in the `body`, a mask on the reference's grid. An error names what is `blamed`."""
        mask = self.within.mask(reference.grid) if self.within else None
        if body is not None:
            mask = body if mask is None else body & mask
        try:
            return compare(
                reference,
                evaluated,
                self.criteria,
                mask=mask,
                rescale=self.rescale,
                rois=self.rois,
                metrics=self.metrics,
                points_cm=points_cm,
                extended=extended,
            )
        except InputError as error:
            raise InputError(error.cause, error.remedy, file=blamed) from None
