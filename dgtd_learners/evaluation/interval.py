"""From batch means to a value and its 95% interval."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from dgtd_learners.aliases import Floats

_ROUNDING = 1e-9
_BATCHES_PER_CONTROL = 10
_UNLIKELY = 5.0  # standard errors
# The best of several fits looks better than it is, so a control must gain this many batches' worth.
_PRICE_OF_A_CONTROL = 4.0


class Estimate(NamedTuple):
    """A value, and the half-width of its 95% interval."""

    value: float
    half_width: float

    @property
    def interval(self) -> tuple[float, float]:
        """(low, high)."""
        return self.value - self.half_width, self.value + self.half_width


@dataclass(frozen=True)
class BatchMeans:
    """The team's estimate of a value, beside C *controls*: sums whose true mean is 0.

    Attributes:
        method: What made the batches. Those of one method can be paired between runs.
        totals: (1 + C,) the plain estimate, then the controls.
        errors: (K, 1 + C) what each of K independent batches added to their errors.
        freedom: The degrees of freedom in `errors`.
        unsure: (C,) the variance of each control's own true mean, as a share of its variance.
        variance: Further variance, independent of the batches.
        slack: A further half-width, for errors that may go with them.
        guesses: Amounts by which the estimate may be off, with signs that a paired run shares.
        skews: Whether to allow for lopsided batches, under which Student's interval is too short.
    """

    method: str
    totals: Floats
    errors: Floats
    freedom: int
    unsure: Floats
    variance: float = 0.0
    slack: float = 0.0
    guesses: tuple[float, ...] = ()
    skews: bool = False

    def minus(self, other: "BatchMeans") -> "BatchMeans":
        """The difference from a run on the same random numbers, whose shared noise cancels."""
        if (self.method, self.errors.shape) != (other.method, other.errors.shape):
            own, others = self.estimate(), other.estimate()
            return known(own.value - others.value, own.half_width + others.half_width)
        return replace(
            self,
            totals=self.totals - other.totals,
            errors=self.errors - other.errors,
            freedom=min(self.freedom, other.freedom),
            unsure=np.maximum(self.unsure, other.unsure),
            variance=(np.sqrt(self.variance) + np.sqrt(other.variance)) ** 2,
            slack=self.slack + other.slack,
            guesses=tuple(np.subtract(self.guesses, other.guesses)),
        )

    def without_controls(self) -> "BatchMeans":
        """The plain estimate."""
        return replace(
            self, totals=self.totals[:1], errors=self.errors[:, :1], unsure=self.unsure[:0]
        )

    def coefficients(self) -> Floats:
        """(1 + C,): 1, then minus how much of each control to subtract."""
        return self._best_fit()[0]

    def estimate(self) -> Estimate:
        """The value, less whatever part of its error the controls explain."""
        coefficients, variance, used = self._best_fit()
        errors = self.errors @ coefficients
        if self.skews and 0 < (size := np.linalg.norm(errors)) < np.inf:
            variance *= (1 + ((errors / size) ** 3).sum() ** 2) ** 2  # Edgeworth's term, at 95%
        value = float(coefficients @ self.totals)
        if self.freedom < 1:
            return Estimate(value, np.inf)
        half = special.stdtrit(self.freedom - used, 0.975) * np.sqrt(variance + self.variance)
        half += self.slack + np.abs(self.guesses).sum()
        return Estimate(value, float(half + _ROUNDING * abs(value)))

    def _best_fit(self) -> tuple[Floats, float, int]:
        """Of all sets of controls, the one that best predicts each batch from the others."""
        plain, sizes = self.errors[:, 0], np.linalg.norm(self.errors, axis=0)
        best = np.eye(len(sizes))[0], float(plain @ plain), 0
        # A control that is far from 0 is not what it should be, as when resets depend on the past.
        sound = np.abs(self.totals[1:]) < _UNLIKELY * sizes[1:] * np.sqrt(1 + self.unsure)
        usable = 1 + np.flatnonzero(
            sound & (sizes[1:] > _ROUNDING * sizes[0]) & (sizes[1:] < np.inf)
        )
        price = 1 + _PRICE_OF_A_CONTROL / max(self.freedom, 1)
        for count in range(1, min(len(usable), self.freedom // _BATCHES_PER_CONTROL) + 1):
            for chosen in map(np.array, combinations(usable, count)):
                controls, unsure = self.errors[:, chosen] / sizes[chosen], self.unsure[chosen - 1]
                inverse = np.linalg.inv(controls.T @ controls + np.diag(unsure + _ROUNDING))
                slopes = inverse @ (plain @ controls)
                leverage = ((controls @ inverse) * controls).sum(axis=1)
                left_out = (plain - controls @ slopes) / (1 - leverage)
                variance = float(left_out @ left_out + unsure @ slopes**2)
                if variance * price**count < best[1] * price ** best[2]:
                    best = np.eye(len(sizes))[0], variance, count
                    best[0][chosen] = -slopes / sizes[chosen]
        return best


def known(value: float, half_width: float = np.inf) -> BatchMeans:
    """A value with no batches behind it."""
    return BatchMeans("none", np.array([value]), np.zeros((0, 1)), 1, np.zeros(0), 0.0, half_width)


def holding(estimate: Estimate, values: Floats) -> tuple[float, float]:
    """The estimate's interval, widened if need be to hold every one of `values`."""
    if not np.isfinite(estimate).all():
        return -np.inf, np.inf
    low, high = estimate.interval
    return float(min(low, values.min())), float(max(high, values.max()))
