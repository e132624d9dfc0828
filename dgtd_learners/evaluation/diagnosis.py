"""Reasons not to trust a result, each with what to do about it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dgtd_learners.collection.live import EnvSampler
from dgtd_learners.evaluation.interval import Estimate
from dgtd_learners.evaluation.run import Run
from dgtd_learners.evaluation.tallies import MOST_UNSEEN_SHARE
from dgtd_learners.features.discrete import OneHotMap
from dgtd_learners.learners.gradient import GradientLearner

_WIDE = 0.1
_NOTICEABLE = 0.01
_STEPS_PER_FEATURE = 10
_DRIFTING = 5.0
_FEWEST_RETURNS = 10
_STALLED = 1.25


def _largest_own_value(run: Run) -> float:
    return max(run.ranks.gather(run.norm.largest(run.error_bar.solutions[-1])))


def _thin_evidence(run: Run) -> float | None:
    """The returns behind the start value, if they are few or have stopped coming.

    The interval is read off the estimate's recent changes, so it is blind to both.
    """
    if run.local.sums is None or not run.starts.mean.any():
        return None
    now = run.local.evidence(run.starts.mean)
    earlier = [count for steps, count in run.coverage.evidence if 4 * steps <= run.learner.steps]
    forgets = run.local.sums.retention < 1
    stalled = earlier and not forgets and earlier[-1] / _STALLED < now < earlier[-1] * _STALLED
    counts = run.ranks.gather(now if now < _FEWEST_RETURNS or stalled else None)
    return min((count for count in counts if count is not None), default=None)


def _short_copies(run: Run) -> str | None:
    """A vector env whose copies shared out the steps so thinly that none got far."""
    copies = run.sampler.copies
    depth, unfinished = run.learner.steps // copies, 1 - run.coverage.endings / copies
    if copies == 1 or unfinished * run.learner.gamma**depth <= MOST_UNSEEN_SHARE:
        return None
    return (
        f"not converged: each of the {copies:,} copies of the env took only {depth:,} steps, so "
        "much of the discounted future was never seen. Raise steps, or use fewer copies."
    )


def convergence(
    run: Run, weights: NDArray[np.float64], estimate: Estimate, rtol: float | None
) -> Iterator[str]:
    """Faults that more steps, more messages or another method would mend."""
    learner, norm, steps = run.learner, run.norm, run.learner.steps
    target = run.least_squares() if isinstance(learner, GradientLearner) else weights.mean(axis=0)
    # A team's value can be 0 while the agents' own values are not.
    size = max(norm.largest(target[None]), 1e-3 * _largest_own_value(run))
    start_size = max(abs(target @ run.starts.mean), size / 4)
    half = estimate.half_width
    seen = run.ranks.join(run.local.seen())
    if not np.isfinite(half) or steps < _STEPS_PER_FEATURE * seen.any(axis=0).sum():
        yield (
            f"not converged: {steps:,} steps are too few for {seen.any(axis=0).sum():,} features "
            "and a sound interval. Raise steps, or use fewer features."
        )
    elif rtol is not None and run.covering(estimate, weights).half_width > rtol * abs(
        estimate.centre
    ):
        yield (
            f"not converged: after {steps:,} steps the interval is still wider than rtol = "
            f"{rtol:g} (±{half:.3g} around {estimate.centre:.4g}). Raise steps."
        )
    elif rtol is None and half > _WIDE * start_size:
        factor = (half / (_WIDE * start_size)) ** 2 if start_size else 4
        yield (
            f"not converged: the interval is wide (±{half:.3g} around {estimate.centre:.4g}). "
            f"Raise steps to {2 * factor * steps:,.0f} or more."
        )
    if run.local.sums is None:
        moving = "is still moving one way; " if estimate.drift > _DRIFTING else "may lag, and "
        yield (
            f"not converged for certain: with this many features the estimate {moving}its interval "
            "is only a rough one. Compare with a longer run, or use fewer features."
        )
    spread = norm.largest(weights - weights.mean(axis=0))
    if spread > max(1e-3 * size, min(_NOTICEABLE * size, half)):
        yield (
            f"the agents still disagree, by {spread:.3g} on values of about {size:.3g}. Raise "
            "steps, use a better connected graph, or let the agents talk more often."
        )
    if isinstance(learner, GradientLearner):
        gap = max(
            norm.largest(weights - target), np.abs((weights - target) @ run.starts.mean).max()
        )
        if gap > max(_NOTICEABLE * size, min(_WIDE * size, 2 * half)):
            yield (
                f"not converged: {type(learner).__name__} is {gap:.3g} away from the least-squares "
                f"solution, whose values are about {size:.3g}. Use method 'auto-dgtd', or change "
                "step_size and raise steps."
            )
    unseen, pooled = run.unseen_starts(), getattr(learner, "_pool", False)
    if unseen > 1e-9 and (unseen > _NOTICEABLE or unseen * size > half / 10):
        yield (
            f"not converged: {100 * unseen:.3g}% of the start states' features never occurred in "
            "the data and count as value 0. Raise steps, or shorten the episodes so that more of "
            "them start."
        )
    elif short := _short_copies(run):
        yield short
    elif not pooled and (lost := run.dead_ends()) > np.clip(
        half / (2 * size or 1.0), _NOTICEABLE / 10, _NOTICEABLE
    ):
        yield (
            f"not converged: {100 * lost:.3g}% of the discounted future lies beyond states that "
            "were reached but never stepped from, which count as value 0. Raise steps or the env's "
            "time limit; or, if the episode really ends there, report a termination."
        )
    elif not pooled and (returns := _thin_evidence(run)) is not None:
        yield (
            f"not converged: the start value rests on only about {returns:,.0f} independent "
            "returns, which the interval cannot show. Raise steps; if the chain does not come back "
            "to its start states, mark its terminal states or give it a short time limit."
        )
    if not pooled and (seen.any(axis=0) != seen.all(axis=0)).any():
        yield (
            "not converged: some agents never visited states that others did, and count them as "
            "value 0. Raise steps; or, if the reward is common, use method 'lstd' with pool=True."
        )
    if not pooled and max(run.ranks.gather(run.local.unexplained())) > 1e-3:
        yield (
            "not converged: no weights solve the Bellman equations of this data, as when gamma = 1 "
            "and some states never lead to an end. Raise steps, or lower gamma."
        )
    sizes = run.ranks.gather(run.coverage.effective_sample_size)
    if sizes[0] is not None and min(sizes) < max(100, _NOTICEABLE * steps):
        yield (
            f"not converged: the effective sample size is only {min(sizes):,.0f} of {steps:,} "
            "steps. Use a behavior closer to the policy, or raise steps."
        )


def bias(run: Run, weights: NDArray[np.float64], estimate: Estimate) -> Iterator[str]:
    """Faults that the interval does not cover, and that more steps would not mend."""
    sampler, returns, gamma = run.sampler, run.returns, run.learner.gamma
    value, half = estimate.centre, estimate.half_width
    tabular = isinstance(sampler.features, OneHotMap)
    if isinstance(sampler, EnvSampler) and not tabular and returns.unseen_share > MOST_UNSEEN_SHARE:
        yield (
            f"the time limit ends episodes while {returns.unseen_share:.0%} of the discounted "
            f"future is still to come at gamma = {gamma:g}, so the value rests on extrapolation. "
            "Raise the env's time limit, or lower gamma."
        )
    sampled = returns.estimate(weights.mean(axis=0))
    if sampled is not None and returns.episodes >= 30 and np.isfinite(half):
        mean, mean_half = sampled
        if abs(mean - value) > max(1.6 * np.hypot(half, mean_half), 0.03 * abs(mean)):
            yield (
                f"the features evidently cannot represent the value: they give {value:.4g}, and "
                f"the Monte Carlo return is {mean:.4g} ± {mean_half:.2g}. Use richer features or "
                "a larger lam, and check that the state holds all that the rewards depend on"
                + (" and that all simulators start alike." if len(returns.sums) > 1 else ".")
            )
    if not (weights.any() or _largest_own_value(run)) and run.truth is None:
        yield (
            "no agent earned any reward, so the value and its interval are 0. If rewards are rare, "
            "raise steps."
        )
