"""What each kind of SB3 network would do, as `predict` has it. The draw is left to us."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from dgtd_learners.aliases import Action, Floats, Observation
from dgtd_learners.policies.distributions import (
    Categorical,
    Deterministic,
    Distribution,
    Gaussian,
    from_scores,
    softmax,
)
from dgtd_learners.policies.masks import Mask
from dgtd_learners.policies.sb3_files import SB3Object
from dgtd_learners.policies.tensors import TorchValue, as_array, inference_mode, stacked


def _as_tensor(network: SB3Object, observations: Sequence[Observation]) -> TorchValue:
    batch = stacked(observations) if len(observations) > 1 else observations[0]
    return network.obs_to_tensor(batch)[0]


def is_recurrent(model: SB3Object) -> bool:
    """Whether the model has an LSTM."""
    return hasattr(model.policy, "lstm_actor")


class Predictor:
    """A model's distributions for a batch, from one forward pass."""

    def __init__(self, model: SB3Object) -> None:
        self._model, self._network, self._space = model, model.policy, model.action_space
        self._modules = list(self._network.modules())

    def __call__(self, inputs: list, masks: list, memories: list[dict]) -> list[Distribution]:
        """The distribution of each seat, given its input, its mask and where its LSTM state is."""
        with inference_mode(self._modules):
            return self._forward(_as_tensor(self._network, inputs), masks, memories)

    def _forward(self, batch: TorchValue, masks: list, memories: list[dict]) -> list[Distribution]:
        network, model = self._network, self._model
        if hasattr(network, "q_net"):
            return self._greedy(network.q_net(batch), masks, model.exploration_rate)
        if hasattr(network, "quantile_net"):
            values = network.quantile_net(batch).mean(dim=1)
            return self._greedy(values, masks, model.exploration_rate)
        if is_recurrent(model):
            return self._convert(self._recurrent(batch, memories), masks)
        if hasattr(network, "get_distribution"):
            return self._convert(network.get_distribution(batch), masks)
        if hasattr(getattr(network, "actor", None), "action_dist"):
            mean, log_std, extra = network.actor.get_action_dist_params(batch)
            found = network.actor.action_dist.proba_distribution(mean, log_std, **extra)
            return self._convert(found, masks)
        if isinstance(self._space, spaces.Box):  # TD3 and ARS
            return [*map(Deterministic, self._actions(network(batch)))]
        features = network.extract_features(batch, network.features_extractor)
        return self._greedy(network.action_net(features), masks, 0.0)

    def _recurrent(self, batch: TorchValue, memories: list[dict]) -> SB3Object:
        import torch

        network = self._network
        fresh = (torch.zeros(network.lstm_hidden_state_shape, device=network.device),) * 2
        own = [memory.get("lstm", fresh) for memory in memories]
        states = tuple(torch.cat(parts, dim=1) for parts in zip(*own, strict=True))
        episode_starts = torch.zeros(len(memories), device=network.device)
        found, (hidden, cell) = network.get_distribution(batch, states, episode_starts)
        for row, memory in enumerate(memories):
            memory["lstm"] = hidden[:, row, None], cell[:, row, None]
        return found

    def _actions(self, tensor: TorchValue) -> list[Action]:
        space = self._space
        actions = tensor.cpu().numpy().reshape(-1, *space.shape)
        if self._network.squash_output:
            actions = self._network.unscale_action(actions)
        return list(actions.clip(space.low, space.high).astype(space.dtype))

    def _convert(self, found: SB3Object, masks: list) -> list[Distribution]:
        if hasattr(found, "exploration_mat"):
            # gSDE's noise is a fixed function of the state, until training draws a new one.
            # Its `sample` would switch to other noise for a batch as large as that of training.
            latent = found._latent_sde  # noqa: SLF001  # SB3 has no accessor
            noisy = found.distribution.mean + latent @ found.exploration_mat
            noisy = found.bijector.forward(noisy) if found.bijector else noisy
            return [*map(_Perturbed, self._actions(noisy), self._actions(found.mode()))]
        inner = found.distributions if hasattr(found, "distributions") else found.distribution
        if isinstance(self._space, spaces.Box):
            rows = zip(as_array(inner.loc), as_array(inner.scale), strict=True)
            return [Gaussian(*row, self._space, self._network.squash_output) for row in rows]
        parts = inner if isinstance(inner, list) else [inner]
        logits = np.concatenate([as_array(part.logits) for part in parts], axis=1)
        return [
            from_scores(logits[k], self._space, mask, _from_zero) for k, mask in enumerate(masks)
        ]

    def _greedy(self, tensor: TorchValue, masks: list, epsilon: float) -> list[Distribution]:
        rows = zip(as_array(tensor), masks, strict=True)
        return [_EpsilonGreedy(*row, epsilon, int(self._space.start)) for row in rows]


def _from_zero(logits: Floats, mask: Mask | None, start: int) -> Categorical:
    """`predict` counts actions from 0, wherever the space starts."""
    return softmax(logits, mask)


class _EpsilonGreedy(Categorical):
    """Its deterministic action is the greedy one even at ε = 1."""

    def __init__(self, values: Floats, mask: Mask | None, epsilon: float, start: int) -> None:
        even = np.array(softmax(np.zeros(len(values)), mask).probabilities)
        self._best, self.n_actions = int(np.where(even, values, -np.inf).argmax()), len(values)
        # `predict` counts its greedy action from 0, but explores with the space's own `sample`.
        first, probabilities = min(start, 0), np.zeros(len(values) + abs(start))
        probabilities[start - first :][: len(values)] = epsilon * even
        probabilities[self._best - first] += 1 - epsilon
        super().__init__(probabilities.tolist(), first)

    def mode(self) -> int:
        return self._best

    @classmethod
    def noises(cls, alike: Sequence[Any], outcomes: Sequence[int]) -> Floats:
        return super().noises(alike, outcomes)[:, : alike[0].n_actions]


class _Perturbed(Deterministic):
    """A certain action, whose deterministic form is another."""

    def __init__(self, action: Action, plain: Action) -> None:
        super().__init__(action)
        self._plain = plain

    def mode(self) -> Action:
        return self._plain


def last_hidden_layer(model: SB3Object, observation: Observation) -> Floats:
    """(h,) the activations that feed the network's last layer."""
    from stable_baselines3.common.policies import BaseModel

    network = model.policy
    if is_recurrent(model):
        raise ValueError("a recurrent model's hidden layer is no function of the state alone")
    if hasattr(network, "mlp_extractor"):
        body, owner = network.mlp_extractor.value_net, None
    elif hasattr(network, "q_net"):
        body, owner = network.q_net.q_net[:-1], network.q_net
    elif hasattr(network, "quantile_net"):
        body, owner = network.quantile_net.quantile_net[:-1], network.quantile_net
    elif hasattr(network, "actor"):
        owner = network.actor
        body = owner.latent_pi if hasattr(owner, "latent_pi") else owner.mu[:-2]
    else:
        body, owner = network.action_net[: -1 - network.squash_output], network
    extractor = network.vf_features_extractor if owner is None else owner.features_extractor
    with inference_mode(network.modules()):
        batch = _as_tensor(network, [observation])
        return as_array(body(BaseModel.extract_features(network, batch, extractor)))[0]
