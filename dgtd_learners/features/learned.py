"""Features that a small network learns from states alone."""

import importlib.util
import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dgtd_envs import checks
from dgtd_learners.aliases import Flags, Floats, Integers
from dgtd_learners.features import fourier
from dgtd_learners.features.compressed import CompressedLayout
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import PILOT_STEPS, FeatureMap, Features, Pilot

_CHANNELS = (16, 32)
_DEPTH = 3
_MOST_CUMULANTS = 24  # principal components, whose discounted sums the network predicts
_MOST_PILOT_STEPS = 50_000
_MOST_PILOT_NUMBERS = 2**23  # 64 MB
_USUAL_GAMMA, _HIGHEST_GAMMA = 0.99, 0.995  # a pilot holds too few returns of a longer horizon
_ROWS = 256  # at a time, as a convolution's windows take many times the memory of its images


@dataclass(frozen=True, eq=False)
class NetworkMap(fourier.ScaledMap, kind="learned"):
    """A constant, the inputs' principal components, and a network's last hidden layer.

    Attributes:
        basis: (inputs, k) the principal components.
        pixels: (images, height, width, channels) which inputs the convolutions read, if any.
        convolutions: [weights (out, in, 3, 3), biases] of each; they have stride 2 and padding 1.
        layers: [weights (in, out), biases] of each dense layer. The first reads the convolutions'
            output, and then the inputs that are not pixels. Every layer ends in SiLU.
    """

    basis: Floats
    pixels: Integers
    convolutions: list[list[np.ndarray]]
    layers: list[list[np.ndarray]]

    def _compute(self, codes: Floats) -> Floats:
        inputs = self.inputs(codes)
        hidden = [self._hidden(rows) for rows in np.array_split(inputs, 1 + len(inputs) // _ROWS)]
        return np.hstack([np.ones((len(codes), 1)), inputs @ self.basis, np.vstack(hidden)])

    def _hidden(self, inputs: Floats) -> Floats:
        if self.convolutions:
            images = inputs[:, self.pixels]
            for weights, biases in self.convolutions:
                padded = np.pad(images, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)])
                windows = sliding_window_view(padded, (3, 3), axis=(2, 3))[:, :, ::2, ::2]
                images = _silu(np.tensordot(windows, weights, ((4, 5, 6), (1, 2, 3))) + biases)
            others = np.delete(inputs, self.pixels.ravel(), axis=1)
            inputs = np.hstack([images.reshape(len(inputs), math.prod(images.shape[1:])), others])
        for weights, biases in self.layers:
            inputs = _silu(inputs @ weights + biases)
        return inputs


def _silu(x: Floats) -> Floats:
    return x / (1 + np.exp(np.minimum(-x, 700)))


@dataclass(frozen=True)
class LearnedFeatures(Features):
    """The last hidden layer of a small network, trained with torch on a run's first steps.

    The network predicts successor features (Barreto et al. 2017), which are discounted sums of
    functions c of the coming states::

        ψ(s) = E[Σ_t γ^t c(s_{t+1}) | s_0 = s]

    A value is such a sum, so the layer suits many rewards; and as it sees none, all agents can
    share it. Images go through two convolutions first. The trained map needs only NumPy.

    Args:
        width: Units in each of the three dense layers. q is at most `width` + 25.
        updates: Steps of Adam. By default one for every 8 steps trained on, from 400 to 4,000.
        steps: How many of the run's steps to train on. By default a third, from 2,048 to 50,000,
            and fewer if they would take over 64 MB.
        seed: Seeds the first weights and the minibatches.

    Example:
        >>> from dgtd_learners import LearnedFeatures, collect
        >>> features = LearnedFeatures(width=16, updates=20)
        >>> collect("CartPole-v1", "random", steps=200, features=features).n_features
        21
    """

    width: int = 128
    updates: int | None = None
    steps: int | None = None
    seed: int = 0

    trains = True
    compresses = True

    def __post_init__(self) -> None:
        checks.whole_number("width", self.width)
        checks.whole_number("seed", self.seed, 0)
        for name, count in (("updates", self.updates), ("steps", self.steps)):
            if count is not None:
                checks.whole_number(name, count)
        if importlib.util.find_spec("torch") is None:
            raise ImportError("LearnedFeatures needs torch: pip install 'dgtd[torch]'")

    def sized_for(self, layout: Layout, steps: int) -> "LearnedFeatures":
        """Choose how many steps to train on, unless that was given.

        Args:
            layout: The layout of the env's states.
            steps: The length of the run.

        Returns:
            The same features with `steps` filled in.
        """
        most = min(_MOST_PILOT_STEPS, _MOST_PILOT_NUMBERS // len(self.view(layout).low))
        return replace(self, steps=self.steps or int(np.clip(steps // 3, PILOT_STEPS, most)))

    def pilot_steps(self, steps: int) -> int:
        """Count the first steps of a run that the network is trained on.

        Args:
            steps: The length of the run.

        Returns:
            The length of the pilot.
        """
        return min(steps, int(self.steps or PILOT_STEPS))

    def build(self, layout: Layout, sample: Floats) -> FeatureMap:
        """Refuse states in no order, as the network learns from what follows each state.

        Args:
            layout: The layout of the codes.
            sample: (n, d) codes of typical states.

        Returns:
            Nothing, as it always raises.

        Raises:
            ValueError: Always. The message says how to train the features first.
        """
        raise ValueError(
            "LearnedFeatures trains on whole states in their order, which are not at hand here; "
            "use other features or, without hops, train it first and pass collect(env, policy, "
            "steps=..., features='learned').feature_map"
        )

    def learn(self, layout: Layout, sample: Floats, pilot: Pilot) -> FeatureMap:
        """Train the network on the pilot.

        Args:
            layout: The layout of the codes, as `view` gives it.
            sample: (n, d) codes of typical states, by which the inputs are standardised.
            pilot: The first steps of a run, in order.

        Returns:
            The feature map.
        """
        from dgtd_learners.features.training import train

        one_hot, width = fourier.one_hot_numbers(layout)
        mean, scale, _ = fourier.scaling(sample, by_range=isinstance(layout, CompressedLayout))
        inputs = fourier.inputs_of(pilot.states, layout, mean, scale, one_hot)
        following = fourier.inputs_of(pilot.next_states, layout, mean, scale, one_hot)
        basis = np.eye(width)
        if isinstance(layout, CompressedLayout) or width > _MOST_CUMULANTS:
            some = fourier.thinned(inputs)
            basis, deviations = fourier.principal_components(some, _MOST_CUMULANTS)
            basis /= deviations
        components = following @ basis
        cumulants = np.c_[np.ones(len(inputs)), components, np.abs(components)]
        gamma = _USUAL_GAMMA if pilot.gamma is None else min(pilot.gamma, _HIGHEST_GAMMA)
        pixels, rng = _pixels(layout, one_hot), np.random.default_rng(self.seed)
        network = _untrained(pixels, width, int(self.width), rng)
        steps = pilot._replace(states=inputs, next_states=following, gamma=gamma)
        # More updates would memorise a short pilot.
        updates = int(self.updates or np.clip(len(inputs) // 8, 400, 4000))
        convolutions, layers = train(*network, pixels, steps, cumulants, updates, rng)
        return NetworkMap(layout, mean, scale, one_hot, basis, pixels, convolutions, layers)


def _pixels(layout: Layout, one_hot: Flags) -> Integers:
    """The inputs of the largest image, and of all others of its shape."""
    images = layout.images() if isinstance(layout, CompressedLayout) else []
    if not images:
        return np.zeros((0, 0, 0, 0), np.int64)
    shape = max(images, key=np.size).shape
    return (np.cumsum(~one_hot) - 1)[np.array([image for image in images if image.shape == shape])]


def _untrained(
    pixels: Integers, n_inputs: int, width: int, rng: np.random.Generator
) -> tuple[list[list[np.ndarray]], list[list[np.ndarray]]]:
    """Convolutions and dense layers with random weights."""

    def layer(shape: tuple[int, ...], outputs: int) -> list[np.ndarray]:
        bound = np.sqrt(outputs / np.prod(shape))
        return [rng.normal(0, bound, shape), rng.uniform(-bound, bound, outputs)]

    convolutions = []
    if pixels.size:
        count, height, breadth, channels = pixels.shape
        convolutions = [layer((b, a, 3, 3), b) for a, b in pairwise([channels, *_CHANNELS])]
        n_inputs += count * -(-height // 4) * -(-breadth // 4) * _CHANNELS[-1] - pixels.size
    return convolutions, [layer(pair, width) for pair in pairwise([n_inputs] + [width] * _DEPTH)]
