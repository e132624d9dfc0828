"""Tensors and torch distributions as our own. Nothing here imports torch before the user has."""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from gymnasium import spaces

from dgtd_learners.aliases import Action
from dgtd_learners.policies.distributions import Distribution, Gaussian, from_parts, softmax
from dgtd_learners.policies.masks import Mask, part_sizes

if TYPE_CHECKING:
    import torch

TorchValue: TypeAlias = Any  # told apart by `is_torch`, which a type checker cannot follow


def is_torch(value: object, name: str) -> bool:
    """Whether `value` is of the class `torch.<name>`. It cannot be, unless torch is loaded."""
    module, _, kind = f"torch.{name}".rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def as_array(tensor: "torch.Tensor") -> np.ndarray:
    """A copy of `tensor`, with any floats as float64."""
    tensor = tensor.detach().cpu()
    return np.array((tensor.double() if tensor.is_floating_point() else tensor).numpy())


def from_logits(logits: np.ndarray, space: spaces.Space, mask: Mask | None) -> Distribution:
    """A softmax for each part of a discrete space. A bit may have one logit, for its being 1."""
    if isinstance(space, spaces.MultiBinary) and logits.size == len(part_sizes(space)):
        logits = np.column_stack([np.zeros(logits.size), logits.ravel()])
    return from_parts(logits.ravel(), space, mask, softmax)


def from_torch(
    name: str, given: TorchValue, space: spaces.Space, mask: Mask | None
) -> Distribution | None:
    """The same as a torch distribution, or as a list with one for each part; else `None`."""
    parts = list(given) if isinstance(given, list) and given else [given]
    if not is_torch(parts[0], "distributions.Distribution"):
        return None
    while is_torch(parts[0], "distributions.Independent"):
        parts = [part.base_dist for part in parts]
    first, sizes = parts[0], part_sizes(space)
    if sizes and all(hasattr(part, "logits") for part in parts):
        logits = np.concatenate([as_array(part.logits) for part in parts], axis=None)
        if is_torch(first, "distributions.Bernoulli"):
            logits = np.column_stack([np.zeros(logits.size), logits])
        elif not is_torch(first, "distributions.Categorical"):
            logits = np.zeros(0)
        if logits.size == sum(sizes):
            return from_logits(logits, space, mask)
    size = (first.batch_shape + first.event_shape).numel()
    if isinstance(space, spaces.Box) and len(parts) == 1 and size == space.low.size:
        if is_torch(first, "distributions.Normal"):
            return Gaussian(as_array(first.loc), as_array(first.scale), space)
        return _Sampled(first, space)
    raise ValueError(f"{name} gave {given!r}, which is no distribution over {space}")


class _Sampled(Distribution):
    """Any torch distribution, clipped to a Box. Its probabilities on the bounds are not known."""

    def __init__(self, inner: TorchValue, space: spaces.Box) -> None:
        self._inner, self._space = inner, space

    def _action(self, tensor: "torch.Tensor") -> np.ndarray:
        space = self._space
        return as_array(tensor).reshape(space.shape).clip(space.low, space.high).astype(space.dtype)

    def draw(self, rng: np.random.Generator) -> tuple[Action, None]:
        import torch

        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            return self._action(self._inner.sample()), None

    def mode(self) -> Action:
        transforms = getattr(self._inner, "transforms", [])
        centre = (self._inner.base_dist if transforms else self._inner).mode
        for transform in transforms:
            centre = transform(centre)
        return self._action(centre)

    def likelihood(self, action: Action) -> float:
        raise ValueError(f"importance ratios on a Box need a Normal, got {self._inner!r}")

    def covers(self, target: Distribution) -> bool:
        return False
