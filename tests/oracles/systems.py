"""Random systems that use every feature, and data from them."""

import numpy as np

from tests.oracles.dense import Dense, stack


def random_covariance(rng, size, rank):
    root = rng.normal(size=(size, rank))
    return root @ root.T / max(rank, 1) + (0.3 * np.eye(size) if rank == size else 0)


def random_system(rng, n, p, m, r, *, varying, noise, diffuse, correlated=False):
    """`varying` is the chance that an array varies in time; `diffuse` that a state is diffuse."""

    def maybe_varying(draw):
        return np.array([draw() for _ in range(n)]) if rng.random() < varying else draw()

    def transition():
        T = rng.normal(size=(m, m)) * (rng.random((m, m)) < 0.6) + np.eye(m)
        return T * rng.uniform(0.7, 1.05) / np.linalg.norm(T, 2)

    def joint():
        if correlated:
            return random_covariance(rng, p + r, p + r - (noise == "singular"))
        out = np.zeros((p + r, p + r))
        out[p:, p:] = random_covariance(rng, r, r - (r > p and rng.random() < 0.3))
        out[:p, :p] = {
            "diagonal": np.diag(rng.uniform(0.2, 2, p)),
            "full": random_covariance(rng, p, p),
            "singular": random_covariance(rng, p, p - 1),
        }[noise]
        return out

    both, flags = maybe_varying(joint), rng.random(m) < diffuse
    return {
        "Z": maybe_varying(lambda: rng.normal(size=(p, m))),
        "T": maybe_varying(transition),
        "R": maybe_varying(lambda: rng.normal(size=(m, r))),
        "H": both[..., :p, :p],
        "G": both[..., :p, p:],
        "Q": both[..., p:, p:],
        "d": maybe_varying(lambda: rng.normal(size=p)),
        "c": maybe_varying(lambda: rng.normal(size=m)),
        "a1": rng.normal(size=m),
        "P1": random_covariance(rng, m, m) * np.outer(~flags, ~flags),
        "diffuse": flags,
    }


def random_data(rng, n, arrays, missing):
    dense = Dense(n, **arrays)
    obs = stack(dense.obs)
    noise = rng.multivariate_normal(np.zeros(len(dense.cov)), dense.cov, method="eigh")
    y = (obs.mean + obs.flat @ rng.normal(0, 3, obs.flat.shape[1]) + obs.proper @ noise).reshape(n, -1)
    y[rng.random(y.shape) < missing] = np.nan
    return dense, y
