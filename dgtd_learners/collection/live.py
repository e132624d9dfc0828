"""A sampler that runs policies in an env."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgtd_learners.collection.experience import Experience
from dgtd_learners.collection.finite import FiniteSource
from dgtd_learners.collection.samplers import Block, Sampler, Starts, block_length
from dgtd_learners.collection.simulation import Setup, Simulation
from dgtd_learners.features import choose
from dgtd_learners.features.maps import FeatureMap, Features, FunctionMap, Pilot, dense
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.networks.ranks import Ranks
from dgtd_learners.transitions import check_finite, unchecked

PILOT_STEPS = 2048
_STEPPED_BLOCK = 1024
_STEPS_PER_START = 25


class EnvSampler(Sampler):
    """An env, or a list with a simulator for each agent."""

    def __init__(self, env: Any, setup: Setup, ranks: Ranks) -> None:
        self.simulation = simulation = Simulation(env, setup, ranks)
        self._ranks, self._local, self._private = ranks, simulation.local, simulation.private
        self.name, self.agents, self.copies = simulation.name, simulation.agents, simulation.copies
        self.compiled, self.available = simulation.compiled, simulation.available
        self.environment, self._wanted = simulation.environment, simulation.wanted_features

    def identity(self) -> dict[str, Any]:
        """Digests of the env, the policies and the features."""
        return self.simulation.identity()

    def open(self, steps: int, saved: dict[str, Any] | None) -> None:
        """Choose the features, fitting them to a first stretch of the data if they need that."""
        layout = self.environment.layout
        chosen = choose.choose(self._wanted, layout, steps)
        if layout.is_index and (self.compiled or not isinstance(chosen, FunctionMap)):
            chosen = choose.for_index(chosen, layout)
        encode = choose.encoder(chosen, layout)
        self._done = 0 if saved is None else saved["done"]
        self._source = source = self.simulation.open(encode, self._done)
        self.has_episodes = source.has_episodes
        self._pilot: Experience | None = None
        self._starts: list[tuple[NDArray, NDArray | None]] = []
        if saved is None:
            self._starts.append(
                source.start_states(int(np.clip(steps // _STEPS_PER_START, 32, 4000)))
            )
            if pilot_steps := choose.pilot_steps(chosen, steps):
                chosen = self._fit(chosen, pilot_steps)
        else:
            restored = FeatureMap.from_content(saved["features"])
            function = chosen.function if isinstance(chosen, FunctionMap) else None
            chosen = replace(restored, function=function) if function else restored  # type: ignore[call-arg]
            self.repeats_exactly = saved["position"] is not None
            if self.repeats_exactly:
                source.resume(saved["position"])
        assert isinstance(chosen, FeatureMap)
        self.features = chosen
        self._size_blocks()

    def _fit(self, chosen: Features | FeatureMap, steps: int) -> FeatureMap:
        self._pilot = self._draw(steps)
        width = self._pilot.states.shape[-1]
        visited = self._pilot.states
        if self._private and isinstance(chosen, Features):
            visited = self._ranks.join(visited.swapaxes(0, 1))
        starts = self._starts[0][0][: steps // 4].reshape(-1, width)
        sample, pilot = np.r_[visited.reshape(-1, width), starts], None
        if not self._private:
            raw = self._pilot
            seams = False if raw.copies is None else np.diff(raw.copies, append=-1) != 0
            ended = raw.terminated | raw.truncated | seams
            pilot = Pilot(raw.states, raw.next_states, raw.terminated, ended, None, None)
        return choose.fitted(chosen, self.environment.layout, sample, pilot)

    def _size_blocks(self) -> None:
        streams = len(self.agents) if self._private else 1
        example = self.features.transform(self._example_code())
        width = 2 * example.nnz if sparse.issparse(example) and streams == 1 else example.shape[1]
        self._piece = block_length(2 * streams * width + len(self.agents))
        if isinstance(self._source, FiniteSource):
            self.block = min(self._piece, block_length(self._source.floats_per_step))
        else:
            self.block = max(_STEPPED_BLOCK, 128 * self.copies)

    def _example_code(self) -> NDArray[np.float64]:
        if isinstance(self.features, FunctionMap):
            return np.zeros((1, self.features.n_features))
        layout = self.features.layout
        return np.zeros((1, len(layout.low))).clip(layout.low, layout.high)

    def _draw(self, steps: int) -> Experience:
        raw = self._source.draw(steps)
        if not self.compiled:
            origin = self._done, self._local.start
            check_finite("the env's rewards", raw.rewards, True, origin)
            for codes in (raw.states, raw.next_states):
                check_finite("the env's states and their features", codes, self._private, origin)
            if raw.ratios is not None:
                check_finite("the importance ratios", raw.ratios, True, origin)
            if self._ranks.size > 1 and not self._private:
                digests = self._ranks.gather(fingerprint(raw.states))
                if len(set(digests)) > 1:
                    raise ValueError(
                        "the ranks' copies of the env have drifted apart; the env and the policy "
                        "must be repeatable from the seed, or pass a list with one env per agent"
                    )
        if raw.starts is not None:
            self._starts.append((raw.starts, None))
        self._done += steps
        return raw

    def _features_of(self, codes: NDArray[np.float64]) -> Any:
        if codes.ndim == 2:
            return self.features.transform(codes)
        rows = dense(self.features.transform(codes.reshape(-1, codes.shape[-1])))
        return rows.reshape(*codes.shape[:2], -1)

    def _feature_pair(self, states: NDArray, following: NDArray) -> tuple[Any, Any]:
        features = self._features_of(states)
        if self.environment.layout.is_index or sparse.issparse(features):
            return features, self._features_of(following)
        # Most successors are the next row's state, whose features are already known.
        new = (following != np.roll(states, -1, axis=0)).any(axis=-1)
        next_features = np.roll(features, -1, axis=0)
        if new.any():
            next_features[new] = dense(self._features_of(following[new]))
        return features, next_features

    def blocks(self, steps: int) -> Iterator[Block]:
        """The next steps, in pieces small enough to hold their features."""
        raw, self._pilot = self._pilot or self._draw(steps), None
        seams = raw.truncated
        if raw.copies is not None:
            seams = seams | (np.diff(raw.copies, append=-1) != 0)
        for first in range(0, len(raw.rewards), self._piece):
            part = slice(first, first + self._piece)
            features, next_features = self._feature_pair(raw.states[part], raw.next_states[part])
            batch = unchecked(
                features=features,
                rewards=raw.rewards[part],
                next_features=next_features,
                terminated=raw.terminated[part],
                truncated=seams[part],
                ratios=None if raw.ratios is None else raw.ratios[part],
            )
            copies = None if raw.copies is None else raw.copies[part]
            yield Block(batch, raw.terminated[part] | raw.truncated[part], copies)

    def new_starts(self) -> Iterator[Starts]:
        """The start states that have not been reported yet."""
        found, self._starts = self._starts, []
        for codes, chances in found:
            for first in range(0, len(codes), _STEPPED_BLOCK):
                part = slice(first, first + _STEPPED_BLOCK)
                check_finite("the env's start states", codes[part], False)
                yield Starts(
                    self._features_of(codes[part]), None if chances is None else chances[part]
                )

    def state(self) -> dict[str, Any]:
        """The features and the env's position."""
        position = self._source.position()
        return {"done": self._done, "features": self.features.to_content(), "position": position}
