"""Fitting a sum of components whose parameters may be tied together or held."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tps_cli.proton.lateral import Evaluation
from tps_cli.proton.solver import minimise

MAX_COMPONENTS = 8
UNDETERMINED = "the data do not fix every component, so trust only their sum (or try fewer components)"

Term = Callable[[np.ndarray], Evaluation]  # one component, from its row of parameters


@dataclass(frozen=True)
class Mixture:
    """A fitted sum, with a row per component. Each row starts with its integral."""

    components: np.ndarray
    errors: np.ndarray  # standard errors; NaN where held, on a bound or undetermined
    background: float
    cost: float
    free_parameters: int
    converged: bool

    def scaled(self, factor: float) -> "Mixture":
        """The same shape, `factor` times as high."""
        scale = np.r_[factor, np.ones(self.components.shape[1] - 1)]
        return replace(
            self,
            components=self.components * scale,
            errors=self.errors * scale,
            background=self.background * factor,
        )

    @property
    def idle(self) -> np.ndarray:
        """Which components carry next to nothing."""
        return self.components[:, 0] < 0.005 * self.components[:, 0].sum()

    def is_determined(self, width: int) -> bool:
        """Whether the data fix every component's integral, and its width in this column."""
        columns = [0, width]
        return not self.idle.any() and bool((self.errors[:, columns] < self.components[:, columns]).all())

    def order_by(self, widths: np.ndarray) -> np.ndarray:
        """The narrowest component first, and idle ones last, where nobody takes them for the core."""
        return np.lexsort((widths, self.idle))

    def ordered(self, order: np.ndarray) -> "Mixture":
        return replace(self, components=self.components[order], errors=self.errors[order])


def untied(shape: tuple[int, ...]) -> np.ndarray:
    """Labels that leave every parameter free. Give two the same label to tie them, or -1 to hold one."""
    return np.arange(np.prod(shape)).reshape(shape)


def tied_model(
    terms: Sequence[Term], start: np.ndarray, labels: np.ndarray, background: bool
) -> tuple[Term, np.ndarray]:
    """The sum as a function of its free parameters, and which of those each parameter follows (-1: none)."""
    source = np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))

    def model(free: np.ndarray) -> Evaluation:
        rows = np.where(source < 0, start, free[source])
        for index, term in enumerate(terms):
            values, derivatives = term(rows[index])
            if index == 0:
                total, jacobian = np.zeros_like(values), np.zeros((len(free), len(values)))
            total += values
            for target, derivative in zip(source[index], derivatives, strict=True):
                if target >= 0:
                    jacobian[target] += derivative
        if background:
            total += free[-1]
            jacobian[-1] = 1
        return total, jacobian

    return model, source


def fit_mixture(
    terms: Sequence[Term],
    data: np.ndarray,
    start: np.ndarray,
    bounds: tuple[Sequence[float], Sequence[float]],
    labels: np.ndarray,
    background: bool = False,
) -> Mixture:
    """Fit `data`, whose maximum is about 1. `bounds` are the lowest and the highest row of parameters."""
    model, source = tied_model(terms, start, labels, background)
    first = [np.flatnonzero(source == free)[0] for free in range(source.max() + 1)]

    def free_of(values: Sequence[float] | np.ndarray, of_background: float) -> np.ndarray:
        return np.r_[np.broadcast_to(values, start.shape).ravel()[first], [of_background] * background]

    found = minimise(model, data, free_of(start, 0.0), free_of(bounds[0], -10.0), free_of(bounds[1], 10.0))
    return Mixture(
        np.where(source < 0, start, found.parameters[source]),
        np.where(source < 0, np.nan, found.errors[source]),
        float(found.parameters[-1]) if background else 0.0,
        found.cost,
        len(found.parameters),
        found.converged,
    )


def best_of(fits: Sequence[Mixture]) -> Mixture:
    return min(fits, key=lambda fit: fit.cost)
