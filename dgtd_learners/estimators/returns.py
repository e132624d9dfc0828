"""Each agent's discounted returns of its own reward, from episodes that may have been cut short."""

import numpy as np

from dgtd_learners.aliases import Floats, Integers, Matrix
from dgtd_learners.collection.restarts import DEEP
from dgtd_learners.collection.source import Batch
from dgtd_learners.estimators.control_variates import CONTROLS, ControlVariates
from dgtd_learners.estimators.data import values_of
from dgtd_learners.estimators.episodes import LARGEST_LOG_RATIO, Episodes, Places
from dgtd_learners.estimators.thresholds import NOTICEABLE
from dgtd_learners.storage import Checkpointable, declare


class Returns(Checkpointable):
    """The mean return of one trajectory, or of the copies of a vector env, as in a life table.

    ::

        G = Σ_l reach_l · R_l          reach_l = (1 / in_l) ∏_{k<l} out_k / in_k

    R_l sums the discounted rewards in level l, and in_l and out_l the discounts with which episodes
    entered and left it, all over the episodes that were allowed that level. So those that survive
    Russian roulette stand for those that were cut. G is linear in the rewards.

    Args:
        gamma, copies, batches, keep: As in `Episodes`.
        bootstraps: Whether the value goes on beyond a time limit.
    """

    saved = declare("episodes", "_ratio_sums", "_landings", "_landed", "_overlap", luck="controls")

    def __init__(
        self, gamma: float, copies: int, batches: int, bootstraps: bool, keep: int = 0
    ) -> None:
        self.episodes = Episodes(gamma, copies, batches, keep)
        self.controls = ControlVariates(gamma)
        self._gamma, self._bootstraps = gamma, bootstraps
        # The features in which episodes leave each level, and last, reach a time limit.
        self._landings: Floats = np.zeros(())
        self._landed = np.zeros(len(self.episodes.ends) + 1)
        self._ratio_sums = np.zeros(2)  # steps and Σρ²
        # By level: the sum of the discounts, and of those times the spread of the ratios' products.
        self._overlap = np.zeros((2, len(self.episodes.ends)))

    def add(self, batch: Batch, critic: Floats | None, at_start: Floats | None = None) -> None:
        """Count the next steps, with control variates if there is a `critic` (n, q)."""
        steps, timed_out = batch.transitions, batch.timed_out
        ratios = steps.ratios if steps.shared or steps.ratios is None else steps.ratios[:, 0]
        places = self.episodes.place(batch, ratios)
        weight = places.weight if ratios is None else places.weight * ratios
        onward = self._gamma * weight * places.counts
        out = onward * (places.ends_level & ~batch.terminated & ~timed_out)
        left = onward * timed_out
        terms = {"out": out[:, None], "left": left[:, None]}
        terms["reward"] = weight[:, None] * steps.rewards
        # Where a step leaves a level, or reaches a time limit, the row of `_landings` that it joins
        slots = np.where(timed_out, len(self._landed) - 1, places.level)
        landing = np.flatnonzero(out + left)
        if len(landing):
            features = steps.next_features[landing]
            self._land(features, slots[landing], (out + left)[landing])
        if critic is not None:
            surprise = np.zeros(steps.rewards.shape)  # how much better than usual such a step did
            if len(landing):
                usual = self._values_on_landing(critic)[slots[landing]]
                surprise[landing] = values_of(features, critic) - usual
            terms["value out"] = out[:, None] * surprise
            terms["value left"] = left[:, None] * surprise
            terms |= self.controls.terms(batch, places, ratios, critic, at_start)
        if ratios is not None:
            self._measure_overlap(places, ratios)
        self.episodes.add(places, terms)
        if batch.aligned:
            self.episodes.commit()

    def _land(self, features: Matrix, slots: Integers, weights: Floats) -> None:
        shares = (slots == np.arange(len(self._landed))[:, None]) * weights
        totals = shares @ features.reshape(len(weights), -1)
        self._landings = self._landings + totals.reshape(-1, *features.shape[1:])
        self._landed += shares.sum(axis=1)

    def _values_on_landing(self, weights: Floats) -> Floats:
        if not self._landed.any():
            return np.zeros((len(self._landed), len(weights)))
        return values_of(self._landings, weights) / np.maximum(self._landed, 1e-300)[:, None]

    def _measure_overlap(self, places: Places, ratios: Floats) -> None:
        self._ratio_sums += len(ratios), float(ratios @ ratios)
        mean_square = max(1.0, self._ratio_sums[1] / self._ratio_sums[0])
        spread = np.exp(np.minimum(np.log(mean_square) * (places.age + 1) / 2, LARGEST_LOG_RATIO))
        discount = places.discount * places.counts
        for total, term in zip(self._overlap, (discount, discount * spread), strict=True):
            total += np.bincount(places.level, term, len(total))

    def coverage(self, levels: Floats) -> list[float]:
        """The four fields of `ReturnStatistics` on how much of the value `levels` (L,) was seen."""
        deep = self.per_level("allowed")[:DEEP][-1]
        return [self._effective_episodes(levels), self.time_limit_share, self._unseen(levels), deep]

    def _effective_episodes(self, levels: Floats) -> float:
        """Their number, over how much the products of importance ratios raise the variance.

        A level counts by its discount, or by its share of the value `levels` (L,) if more.
        """
        allowed, (plain, spread) = self.per_level("allowed"), self._overlap
        seen = (allowed > 0) & (plain > 0)
        if not seen.any():
            return self.episodes.count
        by_discount, by_value = plain[seen] / allowed[seen], np.abs(levels[seen])
        by_discount /= by_discount.sum()
        by_discount[by_discount < NOTICEABLE] = 0.0  # so little hides even wild ratios
        shares = np.maximum(by_discount, by_value / (by_value.sum() or 1.0))
        errors = spread[seen] / plain[seen] / np.sqrt(allowed[seen])
        return float(np.average(errors, weights=shares)) ** -2

    def per_level(self, name: str) -> Floats:
        """(L,) the sum of a term that holds no reward, such as "allowed"."""
        sums = self.episodes.sums
        return sums[name].sum(axis=(0, 2)) if sums else np.zeros(len(self.episodes.ends))

    def reach(self) -> Floats:
        """(L,) what a unit of weight in each level adds to the mean return."""
        entered, arrived = self.per_level("in"), np.r_[1.0, self.per_level("out")[:-1]]
        return np.divide(arrived, entered, out=np.zeros(len(entered)), where=entered > 0).cumprod()

    @property
    def time_limit_share(self) -> float:
        """The mean discount that is left when a time limit ends an episode."""
        return float(self.reach() @ self.per_level("left"))

    def time_limit_features(self, q: int) -> Floats:
        """The mean features in which that happens, times that share."""
        if not self._landed[-1]:
            return np.zeros(q)
        return self._landings[-1] * self.time_limit_share / self._landed[-1]

    def _unseen(self, levels: Floats) -> float:
        """The weight beyond the deepest level, or the share of `levels` (L,) at the very end.

        That is the deepest level if episodes left it, and any level that a single episode was
        allowed, as one episode shows no spread.
        """
        reach, sizes = self.reach(), np.abs(levels)
        deepest, at_end = np.flatnonzero(reach)[-1], self.per_level("allowed") == 1
        beyond = reach[deepest] * self.per_level("out")[deepest]
        at_end[deepest] |= beyond > 0
        return float(max(beyond, sizes[at_end].sum() / (sizes.sum() or 1.0)))

    def _mean(self, term: Floats, beyond: Floats | float = 0.0) -> Floats:
        """(1 + K, n) the mean of a term (K, L, n) over episodes, then each batch's error.

        `beyond` is the worth of a unit of weight that leaves the deepest level.
        """
        sums, reach = self.episodes.sums, self.reach()
        worth, errors = beyond, np.zeros_like(term[:, 0])
        for level in np.flatnonzero(reach)[::-1]:
            gains, entered = term[:, level] + sums["out"][:, level] * worth, sums["in"][:, level]
            worth = gains.sum(axis=0) / entered.sum()
            errors += reach[level] * (gains - entered * worth)
        return np.vstack([worth, errors])

    def summary(self, weights: Floats) -> tuple[Floats, ...]:
        """What n agents send of K batches and L levels. There must have been an episode.

        Args:
            weights: (n, q), to guess what lies beyond a time limit.

        Returns:
            (n, 1 + C) the mean return and the `CONTROLS`; (n, K, 1 + C) each batch's part in their
            errors; (n, L) what each level adds to the return; and (n, 3) guesses: at what lies
            beyond time limits, at what lies beyond the last level, and at that from a level sooner.
        """
        sums, reach = self.episodes.sums, self.reach()
        rewards, at_limit = sums["reward"], self._values_on_landing(weights)[-1] * self._bootstraps
        gains, deepest = rewards + sums["left"] * at_limit, int(np.flatnonzero(reach)[-1])
        # Beyond the longest episodes, rewards are taken to go on as in their last level.
        entered, out = self.per_level("in"), self.per_level("out")
        last_two = [deepest, max(deepest - 1, 0)]
        used_up = np.maximum(entered - out, entered / 2)[last_two, None]
        rates = gains.sum(axis=0)[last_two] / used_up
        plain, terms = self._mean(gains, rates[0]), dict(sums)
        if "value out" in sums:  # there is a critic
            terms["restart"] = sums["value in"] - sums["value out"]
            if self._bootstraps:  # for its spread alone
                plain[1:] += self._mean(sums["value left"])[1:]
        controls = [self._mean(terms[name]) if name in terms else 0 * plain for name in CONTROLS]
        columns = np.stack([plain, *controls], axis=-1).swapaxes(0, 1)
        batches = min(self.episodes.count, self.episodes.batches)
        errors = columns[:, 1:] * np.sqrt(batches / max(batches - 1, 1))  # Bessel's correction
        beyond = rates * reach[deepest] * out[deepest]
        guesses = np.stack([at_limit * self.time_limit_share, *beyond], axis=1)
        return columns[:, 0], errors, rewards.sum(axis=0).T * reach, guesses
