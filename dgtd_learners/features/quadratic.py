"""Polynomial terms beside other features, as action values are often close to quadratic."""

from dataclasses import dataclass

import numpy as np

from dgtd_learners.aliases import Floats, Matrix
from dgtd_learners.features.maps import FeatureMap, dense

_MOST_CROSSED = 30  # numbers, whose 465 products are about as many as a log can fit


@dataclass(frozen=True, eq=False)
class SecondOrderMap(FeatureMap, kind="quadratic"):
    """A constant, linear and quadratic terms of the standardised quantities, and `inner`."""

    centre: Floats
    scale: Floats
    inner: FeatureMap

    def affine(self, codes: Floats) -> Floats:
        """The constant, and then the linear terms."""
        standard = ((codes - self.centre) / self.scale)[:, ~self.layout.discrete]
        return np.c_[np.ones(len(codes)), standard]

    def _compute(self, codes: Floats) -> Matrix:
        affine = self.affine(codes)
        return np.hstack([affine, products(affine[:, 1:]), dense(self.inner.transform(codes))])


def products(numbers: Floats) -> Floats:
    """The products of each pair of columns, or if they are many, the squares alone."""
    if numbers.shape[1] > _MOST_CROSSED:
        return numbers**2
    first, second = np.triu_indices(numbers.shape[1])
    return numbers[:, first] * numbers[:, second]
