"""A plain torch network as a policy. torch is imported only on use."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from gymnasium import spaces

from dgtd_envs import checks
from dgtd_envs.views import blank
from dgtd_learners.aliases import Observation
from dgtd_learners.policies.base import (
    Actor,
    Batch,
    Distributions,
    Masks,
    Seat,
    SeatID,
    Seats,
    by_agent,
    first_seat,
    grouped,
    is_torch,
    map_parts,
    own_memory,
    without_mask,
)
from dgtd_learners.policies.distributions import Distribution, from_scores, greedy, softmax
from dgtd_learners.policies.functions import can_reset
from dgtd_learners.policies.masks import Mask, part_sizes
from dgtd_learners.policies.outputs import OutputReader
from dgtd_learners.policies.tensors import TorchValue, as_array, inference_mode, stacked

if TYPE_CHECKING:
    import torch

_OUTPUTS = ("logits", "probabilities", "q-values", "actions")
_FAULTS = (RuntimeError, TypeError, ValueError, IndexError, AttributeError)
_STATE_NAMES = ("state", "hidden", "hidden_state", "hx", "h")  # of a recurrent network's argument
# A network's outputs for a batch. A state that it returns is kept in the dict, for the next call.
_Forward: TypeAlias = Callable[[Sequence[Observation], dict], TorchValue]


class TorchPolicy:
    """A network that maps a batch of observations to a batch of outputs.

    It runs in eval mode and without gradients, and is left as it was. It gets the observations as
    floats, else flattened (one-hot, if discrete), else as integers, whichever it takes. A mask
    that comes with an observation is applied, and not shown to the network.

    One forward pass serves all agents and all copies of a vector env. A network gets batches of
    one instead if it has a memory, draws random numbers, or gives other results in a larger batch.

    Args:
        module: An `nn.Module`, or a method of one. Its `reset()`, if it has one, is called as each
            episode starts, and each agent and each copy of the env then has a copy of the module.
            It may return a NumPy array, `(output, None)`, or `(output, state)` if it takes that
            state back as its argument `state` or `hidden`.
        output: What it gives: "logits" or "probabilities" of the actions, "q-values" to be
            greedy on, or "actions", which are clipped to a Box.

    Attributes:
        module: The network.
        output: What it gives.

    Example:
        >>> import torch
        >>> from dgtd_learners import TorchPolicy, collect
        >>> _ = torch.manual_seed(0)
        >>> policy = TorchPolicy(torch.nn.Linear(4, 2), output="logits")
        >>> collect("CartPole-v1", policy, steps=100).rewards.shape
        (100, 1)
    """

    tabulable = False  # a module may draw random numbers, even in eval mode

    def __init__(
        self,
        module: "torch.nn.Module | Callable[[torch.Tensor], torch.Tensor]",
        output: Literal["logits", "probabilities", "q-values", "actions"],
    ) -> None:
        checks.one_of("output", output, _OUTPUTS)
        if not callable(module) or isinstance(module, type):
            raise TypeError(f"module must be a torch.nn.Module, got {module!r}")
        self.module, self.output = module, output

    def parameters(self) -> object:
        """What tells this policy from others, in a checkpoint.

        Returns:
            A list of the output's meaning and the network's weights.
        """
        owner = _owner(self.module)
        if not is_torch(owner, "nn.Module"):
            return [self.output, self.module]
        tensors = [*owner.parameters(), *owner.buffers()]
        if not tensors and is_torch(owner, "jit.ScriptModule"):  # frozen weights are constants
            constants = owner.code_with_constants[1].const_mapping.values()
            tensors = [constant for constant in constants if is_torch(constant, "Tensor")]
        return [self.output, *map(as_array, tensors)]

    def actor_for(self, seats: Seats, in_use: set[int]) -> Actor:
        """Put the policy to work. `evaluate` calls this.

        Args:
            seats: The agents for which it acts, in each copy of the env. The network must take
                their observations, and give an output for each of their actions.
            in_use: The ids of the objects whose memory already serves a seat. It adds its own.

        Returns:
            An actor that takes one forward pass for all seats with the same spaces, if it can.
        """
        owner = _owner(self.module)
        if not can_reset(owner):
            groups = grouped(seats, lambda key: repr((seats[key].observed, seats[key].actions)))
            actors = [self._actor(self.module, group) for group in groups.values()]
            return Actor.union(seats, actors)
        actors = []
        for key, seat in seats.items():
            own = own_memory(owner, seat, in_use)
            own.reset()
            module = own if self.module is owner else getattr(own, self.module.__name__)  # type: ignore[union-attr]
            actors.append(replace(self._actor(module, {key: seat}), resets={key: own.reset}))
        return Actor.union(seats, actors)

    def takes_batches(self, seat: Seat) -> bool:
        """Whether one forward pass can serve many seats like this one. `evaluate` calls this.

        Args:
            seat: An agent for which it acts.

        Returns:
            False if the network has a memory, draws random numbers or mixes the rows of a batch.
        """
        if can_reset(_owner(self.module)):
            return False
        forward, has_state = self._forward(self.module, seat)
        return not has_state and _takes_batches(forward, seat.observed)

    def _actor(self, module: Callable, seats: Seats) -> Actor:
        """The actor of one network in seats that have the same spaces. Each keeps its own state."""
        first = first_seat(seats)
        forward, has_state = self._forward(module, first)
        together = len(seats) > 1 and not has_state and _takes_batches(forward, first.observed)
        readers = by_agent(seats, lambda seat: OutputReader(seat.name, seat.actions))
        memories: dict[SeatID, dict] = {key: {} for key in seats}

        def act(observations: Batch, masks: Masks) -> Distributions:
            own = [key for key in seats if key in observations]
            results: Iterable = (forward([observations[key]], memories[key]) for key in own)
            if together and own:
                batch = forward([observations[key] for key in own], {})
                results = as_array(batch).reshape(len(own), -1)
            return {
                key: self._distribution(readers[key], result, observations[key], masks.get(key))
                for key, result in zip(own, results, strict=True)
            }

        return Actor(seats, {}, [act], {key: memories[key].clear for key in seats if has_state})

    def _distribution(
        self, reader: OutputReader, result: TorchValue, observation: Observation, mask: Mask | None
    ) -> Distribution:
        if not _is_array(result):
            return reader.read(result, mask)
        values, output, space = as_array(result), self.output, reader.space
        if np.isnan(values).any():
            raise ValueError(f"{reader.name} gave {values}, at observation {observation}")
        if output in ("logits", "q-values"):
            return from_scores(values, space, mask, softmax if output == "logits" else greedy)
        if output == "probabilities" and values.size != sum(part_sizes(space)):
            values = np.column_stack([1 - values.ravel(), values.ravel()])  # one for each bit
        if isinstance(space, spaces.Box):
            values = values.reshape(space.shape).clip(space.low, space.high)
        return reader.read(values, mask)

    def _forward(self, module: Callable, seat: Seat) -> tuple[_Forward, bool]:
        """The first way to call it that gives one output per action, and whether it has a state."""
        import torch

        space, actions = without_mask(seat.observed), seat.actions
        sizes = {int(np.prod(actions.shape or ()))}
        if self.output != "actions":
            if not part_sizes(actions):
                raise ValueError(
                    f"{seat.name} gives {self.output}, which need discrete actions, but they are "
                    f'{actions}; use output="actions", or a function that returns a torch Normal'
                )
            by_bit = isinstance(actions, spaces.MultiBinary) and self.output != "q-values"
            sizes = {sum(part_sizes(actions))} | (sizes if by_bit else set())
        faults = []
        for forward in _ways_to_call(module, space):
            memory: dict = {}
            try:
                with torch.random.fork_rng(devices=[]):
                    result = forward([blank(space)], memory)
            except _FAULTS as error:
                faults.append(f"fails with: {error}")
                continue
            if isinstance(result, tuple):
                raise TypeError(
                    f"{seat.name} gives {len(result)} things; pass the part of the network that "
                    f"gives the {self.output} alone: TorchPolicy(agent.actor, {self.output!r})"
                )
            if not _is_array(result) or math.prod(result.shape) in sizes:
                return forward, bool(memory)
            faults.insert(0, f"gives shape {tuple(result.shape)}")
        raise ValueError(
            f"{seat.name} must map a batch of observations in {space} to {max(sizes)} "
            f"{self.output} each, for {actions}, but it {faults[0]}"
        )


def _owner(module: Callable) -> TorchValue:
    return getattr(module, "__self__", module)


def _is_array(result: TorchValue) -> bool:
    return isinstance(result, np.ndarray) or is_torch(result, "Tensor")


def _state_argument(module: Callable) -> str | None:
    """The name under which the network takes back the state that it returned, if it has one."""
    try:
        names = inspect.signature(getattr(module, "forward", module)).parameters
    except (TypeError, ValueError):  # TorchScript shows none
        return None
    return next((name for name in list(names)[1:] if name in _STATE_NAMES), None)


def _ways_to_call(module: Callable, space: spaces.Space) -> Iterator[_Forward]:
    """The module in eval mode, on each form of the observations, the likeliest first."""
    import torch

    owner = _owner(module)
    state = None if can_reset(owner) else _state_argument(module)
    parts = list(owner.modules()) if is_torch(owner, "nn.Module") else []
    weights = (p for part in parts[:1] for p in part.parameters())
    like = next((p for p in weights if p.is_floating_point()), torch.zeros(0))

    def forward(form: Callable, dtype: torch.dtype, rows: Sequence, memory: dict) -> TorchValue:
        batch = stacked([form(without_mask(seen)) for seen in rows])
        batch = map_parts(partial(torch.tensor, dtype=dtype, device=like.device), batch)
        with inference_mode(parts):
            result = module(batch, **memory)
        if isinstance(result, list) and len(result) == 1 and _is_array(result[0]):
            return result[0]  # ONNX Runtime lists its outputs.
        if isinstance(result, list) and all(isinstance(x, float | list) for x in result):
            return np.array(result)
        if not (isinstance(result, tuple) and len(result) == 2):
            return result
        if state and result[1] is not None:
            memory[state] = result[1]
        return result[0] if state or result[1] is None else result

    if not isinstance(space, spaces.Discrete):
        yield partial(forward, lambda seen: seen, like.dtype)
    yield partial(forward, partial(spaces.flatten, space), like.dtype)
    yield partial(forward, lambda seen: seen, torch.long)
    yield partial(forward, np.ravel, like.dtype)


def _takes_batches(forward: _Forward, space: spaces.Space, trials: int = 16) -> bool:
    """Whether a batch gives what its rows give alone, up to rounding, and draws no random number.

    The rows are random, so that a network that mixes them or branches on the first shows it.
    """
    import torch

    space = copy.deepcopy(space)  # sampling would advance the generator of the user's space
    space.seed(0)
    with torch.random.fork_rng(devices=[]):
        before = torch.get_rng_state()
        try:
            rows = [space.sample() for _ in range(trials)]
            alone = np.array([as_array(forward([row], {})).ravel() for row in rows], float)
            together = as_array(forward(rows, {})).reshape(alone.shape)
        except Exception:  # the user's own code, on input that it was not written for
            return False
        draws = not torch.equal(torch.get_rng_state(), before)
    # Rounding in float32 is relative to the largest output, and far below this.
    tolerance = 1e-4 * np.abs(alone[np.isfinite(alone)]).max(initial=0)
    return not draws and np.allclose(together, alone, rtol=0, atol=tolerance)
