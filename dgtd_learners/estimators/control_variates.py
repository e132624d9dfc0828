"""Control variates for returns: sums of mean 0 that follow a return's error.

All come from a *critic* V, a rough value function that was fitted to earlier steps only. So they
have mean 0 however poor it is: a poor critic costs variance reduction, and adds no bias. With w_t
the discount times the importance ratios before step t, they are::

    start      V(s₀) - the mean of V over further resets
    restart    V at each cut, for the episodes that go on, less that for all that came so far
    ratio      Σ w_t (ρ_t - 1) V(s_t)                   off policy
    action     Σ w_t ξ_tᵀ a                             on policy
    by state   Σ w_t ξ_tᵀ A φ(s_t)

ξ_t is the noise in the drawn actions, and a and A are the regression of TD errors on it.
"""

import numpy as np
from scipy import linalg, sparse

from dgtd_learners.aliases import Floats, Matrix
from dgtd_learners.collection.source import Batch
from dgtd_learners.estimators.data import values_of
from dgtd_learners.estimators.episodes import Places
from dgtd_learners.learners.moments import solve
from dgtd_learners.learners.own_values import OwnValues
from dgtd_learners.storage import Checkpointable, declare

CONTROLS = ("start", "restart", "ratio", "action", "action by state")
_CRITIC_RIDGE, _SLOPE_RIDGE = 10.0, 3.0  # in steps for each parameter
_MOST_SLOPES, _MOST_DENSE_FEATURES = 2**18, 1000  # beyond these, A costs more than the learner
_STEPS_PER_GRAM_ROW = 8  # the ridge hides the error of this subsample
_FADING = 0.85  # at each refit, as older TD errors came from a worse critic


def fit_critic(own: OwnValues, gamma: float, steps: int, endings: int) -> Floats:
    """(n, q) LSTD's weights under a ridge, as wild values in rare states spoil the controls."""
    sums = own.moments()
    if sums is None:
        weights = own.solution()
    else:
        q = sums.gram_diagonal.shape[1]
        share = min(1.0, _CRITIC_RIDGE * q / steps) * max(1 - gamma, endings / steps)
        ridge, is_sparse = share * sums.gram_diagonal, sparse.issparse(sums.B)
        diagonal = sparse.diags_array(ridge[0]) if is_sparse else ridge[:, None] * np.eye(q)
        weights = solve(sums._replace(B=sums.B + diagonal)).reshape(-1, q)
    return np.nan_to_num(weights, posinf=0.0, neginf=0.0)


class ControlVariates(Checkpointable):
    """The terms that each step adds to the controls, for n agents and m numbers of noise."""

    saved = declare("_sums", "_slopes")

    def __init__(self, gamma: float) -> None:
        self._gamma = gamma
        self._sums: dict[str, Floats] = {}
        self._slopes: dict[str, Floats] = {}

    def terms(
        self,
        batch: Batch,
        places: Places,
        ratios: Floats | None,
        critic: Floats,
        at_start: Floats | None,
    ) -> dict[str, Floats]:
        """(T, n) by name, from the critic's weights (n, q) and its mean `at_start` (n,)."""
        steps, terms, weight = batch.transitions, {}, places.weight[:, None]
        if at_start is not None and len(starts := np.flatnonzero(places.age == 0)):
            terms["start"] = np.zeros(steps.rewards.shape)
            terms["start"][starts] = values_of(steps.features[starts], critic) - at_start
        if ratios is not None:
            terms["ratio"] = weight * (ratios[:, None] - 1) * values_of(steps.features, critic)
        elif batch.noise is not None:
            future = ~batch.terminated[:, None] * values_of(steps.next_features, critic)
            errors = steps.rewards + self._gamma * future - values_of(steps.features, critic)
            effects = self._effects(steps.features, batch.noise, errors)
            terms |= {name: weight * effect for name, effect in effects.items()}
        return terms

    def _effects(self, features: Matrix, noise: Floats, errors: Floats) -> dict[str, Floats]:
        """(T, n) what noise (T, m) did to TD errors (T, n), which then join the regression."""
        (steps, m), n, q = noise.shape, errors.shape[1], features.shape[-1]
        effects = {"action": noise @ self._slopes.get("action", np.zeros((m, n)))}
        sums: dict = {"steps": float(steps), "noise": noise.T @ noise, "action": noise.T @ errors}
        small = sparse.issparse(features) or q <= _MOST_DENSE_FEATURES
        if features.ndim == 2 and small and q * m * n <= _MOST_SLOPES:
            if "state" in self._slopes:
                slopes = (features @ self._slopes["state"]).reshape(steps, m, n)
                effects["action by state"] = np.einsum("tm,tmn->tn", noise, slopes)
            crossed = noise[:, :, None] * (errors - effects["action"])[:, None]
            sums["state"] = features.T @ crossed.reshape(steps, -1)
            if sparse.issparse(features):
                sums["gram"] = (features * features).sum(axis=0)
            else:
                some = features[::_STEPS_PER_GRAM_ROW]
                sums["gram"] = some.T @ some * (steps / len(some))
        self._sums = {name: more + self._sums.get(name, 0.0) for name, more in sums.items()}
        return effects

    def refit(self) -> None:
        """Solve the regression on all steps so far, for the steps to come."""
        sums = self._sums
        if not sums:
            return
        # The noise of a categorical draw adds up to 0, so its covariance is singular.
        whiten = linalg.pinvh(sums["noise"] / sums["steps"], rtol=1e-6)
        self._slopes = {"action": whiten @ sums["action"] / sums["steps"]}
        if "state" in sums:
            gram, m = sums["gram"], len(whiten)
            if gram.ndim == 1:
                slopes = sums["state"] / (gram + m)[:, None]
            else:
                ridge = _SLOPE_RIDGE * m * len(gram) * np.diag(gram) / sums["steps"]
                slopes = np.linalg.solve(gram + np.diag(np.where(ridge, ridge, 1.0)), sums["state"])
            whitened = whiten @ slopes.reshape(len(gram), m, -1)
            self._slopes["state"] = whitened.reshape(slopes.shape)
        self._sums = {name: _FADING * total for name, total in sums.items()}
