"""Each agent's discounted returns of its own reward, with controls that make their mean surer.

A level's worth is taken over the episodes that ran it, and weighed by the share that lived to reach
it, as in a life table. All of it is linear in the reward, so the network can average it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dgtd_learners.aliases import Content, Flags, Floats, Matrix
from dgtd_learners.collection.blocks import Block
from dgtd_learners.evaluation.episodes import Episodes, Rows
from dgtd_learners.evaluation.fit import values_of
from dgtd_learners.evaluation.luck import ActionLuck
from dgtd_learners.features.maps import dense

CONTROLS = ("start", "restart", "ratio", "action", "action by state")
_MATTERS = 0.01  # a share of the discount below this hides even wild importance ratios


class Critic(NamedTuple):
    """A rough value function from earlier steps. A poor one costs precision, and no bias."""

    weights: Floats  # (n, q)
    at_start: Floats | None  # (n,) its mean over start states, from resets of their own


class Summary(NamedTuple):
    """For n agents, K batches and L levels."""

    totals: Floats  # (n, 1 + C): the mean return, then the `CONTROLS`
    errors: Floats  # (n, K, 1 + C)
    levels: Floats  # (n, L): what each level's rewards add to the mean return
    level_errors: Floats  # (n, K, L)
    # (n, 3): what is added beyond time limits, and beyond our own cuts; and the latter, had it
    # been judged a level sooner
    guesses: Floats


class Returns:
    """The returns of one trajectory, or of the copies of a vector env.

    Args:
        bootstraps: Whether the value goes on beyond a time limit.
    """

    def __init__(self, gamma: float, copies: int, batches: int, bootstraps: bool) -> None:
        self.episodes, self.luck = Episodes(gamma, copies, batches), ActionLuck()
        self._gamma, self._bootstraps = gamma, bootstraps
        # The features in which episodes leave each level, and last, reach a time limit.
        self._landings: Floats = np.zeros(())
        self._landed = np.zeros(len(self.episodes.ends) + 1)
        self._ratio_sums = np.zeros(2)  # steps and Σρ²
        # By level: the sum of the discounts, and of those times the spread of the ratios' products.
        self._overlap = np.zeros((2, len(self.episodes.ends)))

    def add(self, block: Block, critic: Critic | None) -> None:
        """Count the next steps."""
        batch, terminated = block.transitions, block.terminated
        ratios = batch.ratios if batch.shared or batch.ratios is None else batch.ratios[:, 0]
        rows = self.episodes.place(block, ratios)
        weight = rows.weight if ratios is None else rows.weight * ratios
        onward = self._gamma * weight * rows.counts
        out = onward * (rows.ends_level & ~terminated & ~block.timed_out)
        left = onward * block.timed_out
        terms = {"out": out, "left": left, "steps": np.ones(len(batch))}
        terms = {name: term[:, None] for name, term in terms.items()}
        terms["reward"] = weight[:, None] * batch.rewards
        surprise = self._land(batch.next_features, rows, out + left, block.timed_out, critic)
        if ratios is not None:
            self._measure_overlap(rows, ratios)
        if critic is not None:
            terms["value out"] = surprise * ~block.timed_out[:, None]
            terms["value left"] = surprise * block.timed_out[:, None]
            terms |= self._controls(block, rows, terminated, ratios, critic)
        self.episodes.add(rows, terms)

    def _land(
        self, following: Matrix, rows: Rows, weight: Floats, timed_out: Flags, critic: Critic | None
    ) -> Floats:
        """Note where steps with a `weight` led. Returns (T, n): how much better than usual."""
        steps = np.flatnonzero(weight)
        slots = np.where(timed_out[steps], len(self._landed) - 1, rows.level[steps])
        surprise = np.zeros((len(weight), 1 if critic is None else len(critic.weights)))
        if len(steps):
            features = following[steps]
            shares = (slots == np.arange(len(self._landed))[:, None]) * weight[steps]
            flat = features if sparse.issparse(features) else features.reshape(len(steps), -1)
            self._landings = self._landings + dense(shares @ flat).reshape(-1, *features.shape[1:])
            self._landed += shares.sum(axis=1)
            if critic is not None:
                usual = self._values_on_landing(critic.weights)[slots]
                surprise[steps] = weight[steps, None] * (
                    values_of(features, critic.weights) - usual
                )
        return surprise

    def _values_on_landing(self, weights: Floats) -> Floats:
        if not self._landed.any():
            return np.zeros((len(self._landed), len(weights)))
        return values_of(self._landings, weights) / np.maximum(self._landed, 1e-300)[:, None]

    def _controls(
        self, block: Block, rows: Rows, terminated: Flags, ratios: Floats | None, critic: Critic
    ) -> dict[str, Floats]:
        batch, terms, weight = block.transitions, {}, rows.weight[:, None]
        if critic.at_start is not None and len(starts := np.flatnonzero(rows.age == 0)):
            terms["start"] = np.zeros(batch.rewards.shape)
            terms["start"][starts] = (
                values_of(batch.features[starts], critic.weights) - critic.at_start
            )
        if ratios is not None:
            terms["ratio"] = (
                weight * (ratios[:, None] - 1) * values_of(batch.features, critic.weights)
            )
        elif block.noise is not None:
            future = (
                self._gamma * ~terminated[:, None] * values_of(batch.next_features, critic.weights)
            )
            errors = batch.rewards + future - values_of(batch.features, critic.weights)
            effects = self.luck.effects(batch.features, block.noise, errors)
            terms |= {name: weight * effect for name, effect in effects.items()}
        return terms

    def _measure_overlap(self, rows: Rows, ratios: Floats) -> None:
        self._ratio_sums += len(ratios), float(ratios @ ratios)
        mean_square = max(1.0, self._ratio_sums[1] / self._ratio_sums[0])
        spread = np.exp(np.minimum(np.log(mean_square) * (rows.age + 1) / 2, 200.0))
        discount = rows.discount * rows.counts
        for total, term in zip(self._overlap, (discount, discount * spread), strict=True):
            total += np.bincount(rows.level, term, len(total))

    def effective_episodes(self, levels: Floats) -> float:
        """Their number, over how much the products of importance ratios raise the variance.

        A level counts by its discount, or by its share of the value `levels` (L,) if more.
        """
        allowed, (plain, spread) = self.per_level("allowed"), self._overlap
        seen = (allowed > 0) & (plain > 0)
        if not seen.any():
            return self.episodes.count
        by_discount, by_value = plain[seen] / allowed[seen], np.abs(levels[seen])
        by_discount /= by_discount.sum()
        by_discount[by_discount < _MATTERS] = 0.0
        shares = np.maximum(by_discount, by_value / (by_value.sum() or 1.0))
        return (
            float(shares @ (spread[seen] / plain[seen] / np.sqrt(allowed[seen])) / shares.sum())
            ** -2
        )

    def per_level(self, name: str) -> Floats:
        """(L,) the sum of a term that holds no reward, such as "allowed" or "steps"."""
        sums = self.episodes.sums
        return sums[name].sum(axis=(0, 2)) if sums else np.zeros(len(self.episodes.ends))

    def _reach(self) -> Floats:
        """(L,) what a unit of weight in each level adds to the mean return."""
        entered, out = self.per_level("in"), self.per_level("out")
        shares = np.zeros(len(out))
        np.divide(np.r_[1.0, out[:-1]], entered, out=shares, where=entered > 0)
        return shares.cumprod()

    @property
    def time_limit_share(self) -> float:
        """The mean discount that is left when a time limit ends an episode."""
        return float(self._reach() @ self.per_level("left"))

    def time_limit_features(self, q: int) -> Floats:
        """The mean features in which that happens, times that share."""
        if not self._landed[-1]:
            return np.zeros(q)
        return self._landings[-1] * self.time_limit_share / self._landed[-1]

    def unseen(self, levels: Floats) -> float:
        """The weight beyond the deepest level, or that level's share of `levels` (L,) if more."""
        reach, sizes = self._reach(), np.abs(levels)
        deepest = np.flatnonzero(reach)[-1]
        beyond = reach[deepest] * self.per_level("out")[deepest]
        return float(max(beyond, sizes[deepest] / (sizes.sum() or 1.0))) if beyond else 0.0

    def _spread(self, term: Floats, beyond: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The mean (n,) of a term (K, L, n) over episodes, and each batch's share of its error.

        `beyond` is the worth of a unit of weight that leaves the deepest level.
        """
        sums, reach = self.episodes.sums, self._reach()
        errors, worth = np.zeros(term.shape), np.zeros(term.shape[2]) + beyond
        for level in np.flatnonzero(reach)[::-1]:
            gains, entered = term[:, level] + sums["out"][:, level] * worth, sums["in"][:, level]
            worth = gains.sum(axis=0) / entered.sum()
            errors[:, level] = reach[level] * (gains - entered * worth)
        return worth, errors

    def summary(self, weights: Floats) -> Summary:
        """Of the episodes so far, of which there must be one. `weights` value time limits."""
        sums, reach, count = self.episodes.sums, self._reach(), self.episodes.count
        rewards, at_limit = sums["reward"], self._values_on_landing(weights)[-1] * self._bootstraps
        gains, deepest = rewards + sums["left"] * at_limit, int(np.flatnonzero(reach)[-1])
        # Beyond the longest episodes, rewards are taken to go on as in their last level.
        entered, out = self.per_level("in"), self.per_level("out")
        last_two = [deepest, max(deepest - 1, 0)]
        used_up = np.maximum(entered - out, entered / 2)[last_two, None]
        rates = gains.sum(axis=0)[last_two] / used_up
        total, level_errors = self._spread(gains, rates[0])
        if self._bootstraps and "value left" in sums:  # for its spread alone
            level_errors += self._spread(sums["value left"])[1]
        columns = [(total, level_errors.sum(axis=1))]
        terms = dict(sums)
        if "value out" in sums:
            terms["restart"] = sums["value in"] - sums["value out"]
        for name in CONTROLS:
            mean, errors = self._spread(terms[name]) if name in terms else (0 * total, 0 * rewards)
            columns.append((mean, errors.sum(axis=1)))
        totals, errors = (np.stack(parts, axis=-1) for parts in zip(*columns, strict=True))
        batches = min(count, self.episodes.batches)
        unbiased = np.sqrt(batches / max(batches - 1, 1))
        beyond = rates * reach[deepest] * out[deepest]
        return Summary(
            totals=totals,
            errors=errors.swapaxes(0, 1) * unbiased,
            levels=rewards.sum(axis=0).T * reach,
            level_errors=level_errors.transpose(2, 0, 1) * unbiased,
            guesses=np.stack([at_limit * self.time_limit_share, *beyond], axis=1),
        )

    def state(self) -> Content:
        """Everything, ready to save."""
        return {
            "episodes": self.episodes.state(),
            "luck": self.luck.state(),
            "landings": self._landings,
            "landed": self._landed,
            "ratio_sums": self._ratio_sums,
            "overlap": self._overlap,
        }

    def restore(self, state: Content) -> None:
        """Go on from `state`."""
        self.episodes.restore(state["episodes"])
        self.luck.restore(state["luck"])
        self._landings, self._landed[:] = state["landings"], state["landed"]
        self._ratio_sums[:], self._overlap[:] = state["ratio_sums"], state["overlap"]
