"""The distribution of future returns under stochastic volatility, by a dense filter on a fixed grid."""

import numpy as np
from scipy import integrate, optimize, stats

H = np.linspace(-7, 7, 281)


class Returns:
    def __init__(self, mu, phi, sigma_eta, rho=0.0, nu=None, mean=0.0):
        self.mu, self.phi, self.sigma, self.rho, self.mean = mu, phi, sigma_eta, rho, mean
        self.e = stats.norm() if nu is None else stats.t(nu, scale=np.sqrt(1 - 2 / nu))

    def moved(self, weights, y):
        """From the weights of h_t before y_t to those of h_{t+1} after it."""
        e = (y - self.mean) * np.exp(-H / 2)
        centre = self.mu + self.phi * (H - self.mu) + self.sigma * self.rho * e
        move = np.exp(-0.5 * (H - centre[:, None]) ** 2 / (self.sigma**2 * (1 - self.rho**2)))
        weights = (weights * self.e.pdf(e) * np.exp(-H / 2)) @ move
        return weights / weights.sum()

    def predicted(self, y):
        """Weights of h, for each time of y and the next."""
        first = stats.norm.pdf(H, self.mu, self.sigma / np.sqrt(1 - self.phi**2))
        rows = [first / first.sum()]
        for value in y:
            rows.append(self.moved(rows[-1], value))
        return np.array(rows)

    def below(self, weights, y):
        return weights @ self.e.cdf((y - self.mean) * np.exp(-H / 2))

    def risk(self, weights, tail):
        """Volatility, value at risk and expected shortfall of one day."""
        q = optimize.brentq(lambda y: self.below(weights, y) - tail, -100, 100, xtol=1e-12)
        area = integrate.quad(lambda y: self.below(weights, y), -np.inf, q)[0]
        return np.sqrt(weights @ np.exp(H)), -q, area / tail - q

    def paths(self, weights, steps, size, rng):
        h, rows = rng.choice(H, size, p=weights), []
        for _ in range(steps):
            e = self.e.rvs(size, random_state=rng)
            rows.append(self.mean + np.exp(h / 2) * e)
            shock = self.rho * e + np.sqrt(1 - self.rho**2) * rng.standard_normal(size)
            h = self.mu + self.phi * (h - self.mu) + self.sigma * shock
        return np.array(rows)


def of_draws(y, tail):
    """The three figures, from draws along the last axis."""
    worst = np.sort(y, axis=-1)[..., : round(tail * y.shape[-1])]
    return y.std(axis=-1), -worst[..., -1], -worst.mean(axis=-1)
