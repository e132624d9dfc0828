"""Per-sample update rules: Algorithm 1 of Lee, Yoon and Hovakimyan (2018), and two baselines."""

from typing import NamedTuple, TypeAlias

import numpy as np

from dgtd_learners.aliases import Floats
from dgtd_learners.kernels import inlined, kernel
from dgtd_learners.kernels.links import Links, Wiring, laplacian, neighbours, open_round
from dgtd_learners.kernels.machine.simd import Span, Vector, clip, load, opaque, store, total, zero
from dgtd_learners.kernels.machine.threads import PARTS, Worker, begin_part, first_part, may_take
from dgtd_learners.kernels.samples import Cursor, Samples, loaded, read

THETA, V, MU, W = range(4)
AVERAGED_EVERY = 8  # steps; neighbouring iterates are so alike that more would only cost time

# With step_size="auto": the (T, K, 3, Q) directions of the local steps, and (n, Q) sums of w
Preconditioned: TypeAlias = tuple[Floats, Floats] | None


class Job(NamedTuple):
    """Some steps of n agents, whose variables are each padded to Q floats.

    μ is held only inside the message v + μ, which saves a sixth of the memory traffic.
    """

    private: Floats  # (n, 2Q): θ, then v
    # (2, n + halo, message): the messages of even and odd steps, each starting with w. Writing
    # to the other copy keeps every right-hand side at its value from before the step.
    messages: Floats
    boxes: Floats  # (4, 2, Q) low and high of θ, v, μ and w; empty without boxes
    links: Links
    samples: Samples
    cursor: Cursor
    done: int  # the steps of the run before this job
    used: int  # the samples before this job's first
    alphas: Floats  # a step size for each step
    span: Span


class Step(NamedTuple):
    """What all agents' updates in one step have in common."""

    private: Floats
    old: Floats  # the messages from before the step
    new: Floats
    vectors: Floats  # (K, 3, Q): φ, e and z
    directions: Floats  # those in which the local steps go: the same, unless preconditioned
    rewards: Floats
    alpha: float
    talking: bool
    span: Span


# φᵀθ, zᵀθ and eᵀw, each still a SIMD vector of partial sums
Products: TypeAlias = tuple[Vector, Vector, Vector]
# The multiples of φ, z and e in a GTD2 step
Gains: TypeAlias = tuple[float, float, float]


@inlined
def _add_products(sums: Products, now: Step, i: int, k: int, general: bool) -> Products:
    (phi_theta, z_theta, e_w), (phi, z, e) = sums, loaded(now.vectors, i, k, now.span, general)
    theta, w = load(now.private, (i, k), now.span), load(now.old, (i, k), now.span)
    return phi_theta + phi * theta, z_theta + z * theta, e_w + e * w


@inlined
def _products(now: Step, i: int, general: bool) -> Products:
    sums, k = (zero(now.span), zero(now.span), zero(now.span)), 0
    while k < now.vectors.shape[2]:
        sums = _add_products(sums, now, i, k, general)
        k = opaque(k + len(now.span))
    return sums


@inlined
def _gains(now: Step, i: int, sums: Products, general: bool) -> Gains:
    """For θ ← θ - α φ (φᵀθ + eᵀw - r) and w ← w + α e φᵀθ, or their forms with a trace."""
    (phi_theta, z_theta, e_w), r, alpha = sums, now.rewards[np.uint64(i)], now.alpha
    if general:
        return alpha * total(phi_theta), alpha * (total(e_w) - r), alpha * total(z_theta)
    return alpha * (total(phi_theta + e_w) - r), 0.0, alpha * total(phi_theta)


@inlined
def _gtd2(now: Step, i: int, k: int, gains: Gains, general: bool) -> tuple[Vector, Vector]:
    """The SIMD vector at column `k` of what an agent's own GTD2 step takes from θ and adds to w."""
    phi, z, e = loaded(now.directions, i, k, now.span, general)
    return gains[0] * phi + gains[1] * z if general else gains[0] * phi, gains[2] * e


@inlined
def _project(value: Vector, boxes: Floats, which: int, k: int, span: Span) -> Vector:
    return clip(value, load(boxes, (which, 0, k), span), load(boxes, (which, 1, k), span))


@inlined
def _algorithm_1(
    wiring: Wiring, boxes: Floats, now: Step, first: int, last: int, general: bool, short: bool
) -> None:
    """One step of agents `first` to `last - 1`, whose messages are w, then v + μ.

    The flags are literals, so each call compiles to its own loop: without the rare cases unless
    `general`, and with no inner loop if rows are so `short` that one register holds them.
    """
    alpha, span = now.alpha, now.span
    width = len(span) if short else now.vectors.shape[2]
    upcoming, nothing = _products(now, first, general), (zero(span), zero(span), zero(span))
    for i in range(first, last):
        near, gains = neighbours(wiring, i, now.talking), _gains(now, i, upcoming, general)
        # Starting the next agent's products now hides their latency. They share this agent's
        # loop and its loads, unless the rare cases leave no registers for that.
        after, k = min(i + 1, last - 1), 0
        upcoming = _products(now, after, True) if general and after > i else nothing
        while True:
            if not general:
                upcoming = _add_products(upcoming, now, after, k, False)
            second = width + k if short else opaque(width + k)
            theta, v = load(now.private, (i, k), span), load(now.private, (i, second), span)
            w, mu = load(now.old, (i, k), span), load(now.old, (i, second), span) - v
            Lw = laplacian(wiring, near, now.old, k, span, general)
            Lv_plus_Lmu = laplacian(wiring, near, now.old, second, span, general)
            theta_step, w_step = _gtd2(now, i, k, gains, general)

            theta = theta - theta_step
            v = v - alpha * (v - Lw)
            mu = mu + alpha * Lw
            w = w + w_step - alpha * Lv_plus_Lmu

            if general and len(boxes):
                theta, v = _project(theta, boxes, THETA, k, span), _project(v, boxes, V, k, span)
                mu, w = _project(mu, boxes, MU, k, span), _project(w, boxes, W, k, span)
            store(now.private, (i, k), theta)
            store(now.private, (i, second), v)
            store(now.new, (i, k), w)
            store(now.new, (i, second), v + mu)
            k = opaque(k + len(span))
            if short or k >= width:
                break


@inlined
def _begin_step(job: Job, auto: Preconditioned, t: int, agents: tuple[int, int]) -> Step:
    """Read the samples of `agents` for the job's step `t`, and open a round if one is due."""
    step, every, vectors = job.done + t, job.links.every, job.cursor.vectors
    row = max(0, job.used + t)  # numba then leaves out its tests for a negative index
    first, last = agents if len(vectors) > 1 else (0, 1)
    for stream in range(first, last):
        read(job.samples, row, stream, job.cursor)
    old, new = job.messages[step & 1], job.messages[~step & 1]
    talking = every == 1 or (step + 1) % every == 0
    if talking:
        open_round(job.links, old)
    directions = vectors if auto is None else auto[0][t]
    rewards, alpha = job.samples.rewards[row], job.alphas[np.uint64(t)]
    return Step(job.private, old, new, vectors, directions, rewards, alpha, talking, job.span)


@inlined
def _add_to_average(auto: Preconditioned, now: Step, step: int, agents: tuple[int, int]) -> None:
    if auto is not None and (step + 1) % AVERAGED_EVERY == 0:
        for i in range(agents[0], agents[1]):
            for k in range(0, now.vectors.shape[2], len(now.span)):
                added = load(auto[1], (i, k), now.span) + load(now.new, (i, k), now.span)
                store(auto[1], (i, k), added)


@kernel
def dgtd(job: Job, auto: Preconditioned, worker: Worker, start: int) -> int:
    """Run Algorithm 1 for the worker's agents, from the job's step `start` to the step returned."""
    wiring, boxes, block = job.links.wiring, job.boxes, (worker.first, worker.last)
    traced = job.cursor.lam > 0.0 or job.samples.off_policy
    general = traced or len(boxes) > 0 or len(job.cursor.carry) > 1 or job.links.busiest > 2
    for t in range(start, len(job.alphas)):
        if not may_take(worker, t):
            return t
        now = _begin_step(job, auto, t, block)
        for part in range(first_part(worker), PARTS):
            first, last = begin_part(worker, t, part)
            if first == last:
                continue
            if general:
                _algorithm_1(wiring, boxes, now, first, last, True, False)
            elif now.vectors.shape[2] == len(now.span):
                _algorithm_1(wiring, boxes, now, first, last, False, True)
            else:
                _algorithm_1(wiring, boxes, now, first, last, False, False)
        _add_to_average(auto, now, job.done + t, block)
    return len(job.alphas)


@kernel
def consensus(job: Job, auto: Preconditioned, gradient: bool) -> None:
    """w_i ← w_i - (Lw)_i + α (a local step of GTD2, or of TD if not `gradient`)."""
    wiring, span, block = job.links.wiring, job.span, (0, len(job.private))
    for t in range(len(job.alphas)):
        now = _begin_step(job, auto, t, block)
        for i in range(len(job.private)):
            gains = _gains(now, i, _products(now, i, True), True)
            near = neighbours(wiring, i, now.talking)
            for k in range(0, now.vectors.shape[2], len(span)):
                Lw = laplacian(wiring, near, now.old, k, span, True)
                theta_step, w_step = _gtd2(now, i, k, gains, True)
                mixed = load(now.old, (i, k), span) - Lw
                if gradient:
                    store(now.private, (i, k), load(now.private, (i, k), span) - theta_step)
                # Without a gradient θ stays 0, so its step is minus TD's α δ z.
                store(now.new, (i, k), mixed + w_step if gradient else mixed - theta_step)
        _add_to_average(auto, now, job.done + t, block)
