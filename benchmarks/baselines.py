"""Algorithm 1 on a ring as a careful user would write it in NumPy, in JAX and in numba."""

import numba
import numpy as np


def _step(xp, laplacian, state, phi, e, rewards, alpha):
    theta, v, mu, w = state
    phi_theta = theta @ phi
    Lw = laplacian(w)
    return (
        theta - xp.outer(alpha * (phi_theta + w @ e - rewards), phi),
        v - alpha * (v - Lw),
        mu + alpha * Lw,
        w - alpha * laplacian(v + mu) + xp.outer(alpha * phi_theta, e),
    )


def _dense_ring(n):
    eye = np.eye(n)
    return 2 * eye - np.roll(eye, 1, 0) - np.roll(eye, -1, 0)


def numpy_runs(features, rewards, next_features, gamma, alphas):
    """Functions that return w, vectorised over agents: one with a dense L, one with a sparse."""
    from scipy import sparse

    dense = _dense_ring(rewards.shape[1])

    def using(matrix):
        def run():
            state = (np.zeros((len(dense), features.shape[1])),) * 4
            for sample in zip(
                features, features - gamma * next_features, rewards, alphas, strict=True
            ):
                state = _step(np, matrix.__matmul__, state, *sample)
            return state[3]

        return run

    return [using(dense), using(sparse.csr_array(dense))]


def jax_runs(features, rewards, next_features, gamma, alphas):
    """Functions that return w by jit and lax.scan: one with a dense L, one with shifts."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    dense = jnp.asarray(_dense_ring(rewards.shape[1]))
    data = [jnp.asarray(array) for array in (features, next_features, rewards, alphas)]

    def using(laplacian):
        @jax.jit
        def scan(phi, following, earned, steps):
            start = (jnp.zeros((len(dense), phi.shape[1])),) * 4
            samples = (phi, phi - gamma * following, earned, steps)
            end, _ = jax.lax.scan(lambda x, s: (_step(jnp, laplacian, x, *s), None), start, samples)
            return end[3]

        return lambda: np.asarray(scan(*data))

    return [
        using(lambda x: dense @ x),
        using(lambda x: 2 * x - jnp.roll(x, 1, 0) - jnp.roll(x, -1, 0)),
    ]


@numba.njit(fastmath=True, error_model="numpy")
def _loops(features, rewards, next_features, gamma, alphas):
    n, q = rewards.shape[1], features.shape[1]
    theta, v, w, s, new_w, new_s = np.zeros((6, n, q))  # s is v + μ
    e = np.zeros(q)
    for t, alpha in enumerate(alphas):
        for k in range(q):
            e[k] = features[t, k] - gamma * next_features[t, k]
        for i in range(n):
            left, right = np.uint64(i - 1 if i else n - 1), np.uint64(i + 1 if i + 1 < n else 0)
            phi_theta = e_w = 0.0
            for k in range(q):
                phi_theta += features[t, k] * theta[i, k]
                e_w += e[k] * w[i, k]
            error = phi_theta + e_w - rewards[t, i]
            for k in range(q):
                Lw = 2 * w[i, k] - w[left, k] - w[right, k]
                Ls = 2 * s[i, k] - s[left, k] - s[right, k]
                new_w[i, k] = w[i, k] + alpha * (phi_theta * e[k] - Ls)
                new_s[i, k] = s[i, k] + alpha * (2 * Lw - v[i, k])
                v[i, k] -= alpha * (v[i, k] - Lw)
                theta[i, k] -= alpha * error * features[t, k]
        w, new_w, s, new_s = new_w, w, new_s, s
    return w


def numba_runs(*arrays):
    """A function that returns w by plain loops, which the compiler vectorises as it can."""
    return [lambda: _loops(*arrays)]
