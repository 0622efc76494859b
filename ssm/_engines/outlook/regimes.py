"""The future of a switching system."""

from dataclasses import dataclass, replace

import numpy as np

from ssm._core.matrices import square_root
from ssm._core.switching import Belief, SwitchingSystem
from ssm._engines.kalman.outcome import Moments
from ssm._engines.outlook.ahead import Margins, Outlook
from ssm._engines.outlook.laws import Joined, Law, Mixture
from ssm._engines.particle.simulation import Paths
from ssm._engines.switching import mixtures
from ssm._engines.switching.forecast import walk
from ssm_kernels.compile import Floats
from ssm_kernels.finite.kim import Normals, Systems


def mixture_of(margins: mixtures.Margins) -> Mixture:
    from scipy import stats

    mean, variance = margins.mean.swapaxes(0, 1), np.maximum(margins.variance.swapaxes(0, 1), 1e-300)
    return Mixture(margins.weight.T[:, :, None], stats.norm(loc=mean, scale=np.sqrt(variance)))


@dataclass(frozen=True)
class RegimeOutlook(Outlook):
    """Row 0 of the system is the last time of the data, and `last` stands after it."""

    system: SwitchingSystem
    last: Belief
    steps: int
    exact: bool = True  # False for one of the many behind a posterior.

    def _at(self, array: Floats, first: int) -> Floats:
        """For each regime and step, from row `first` on."""
        return array[:, np.minimum(first + np.arange(self.steps), array.shape[1] - 1)]

    def paths(self, draws: int, rng: np.random.Generator) -> Paths:
        system, arrays, last = self.system, self.system.arrays, self.last
        T, c, Q = (self._at(array, 0) for array in (arrays.T, arrays.c, arrays.RQR))
        Z, d, H, loadings = (self._at(array, 1) for array in (arrays.Z, arrays.d, arrays.H, system.signal_loadings))
        chances = self._at(system.transition[None], 1)[0].cumsum(axis=2)

        def noise(roots: Floats) -> Floats:
            return np.asarray(np.einsum("kij,kj->ki", roots, rng.standard_normal(roots.shape[:2])))

        history = rng.choice(len(last.probabilities), draws, p=last.probabilities / last.probabilities.sum())
        state, regime, rows = last.mean[history] + noise(square_root(last.cov)[history]), history % system.regimes, []
        for t in range(self.steps):
            regime = (rng.random((draws, 1)) > chances[t, regime, :-1]).sum(axis=1)
            state = c[regime, t] + np.einsum("kij,kj->ki", T[regime, t], state) + noise(square_root(Q[:, t])[regime])
            signal = d[regime, t] + np.einsum("kij,kj->ki", loadings[regime, t], state)
            y = d[regime, t] + np.einsum("kij,kj->ki", Z[regime, t], state) + noise(square_root(H[:, t])[regime])
            rows.append((state.T, signal.T, y.T))
        return Paths(*map(np.array, zip(*rows, strict=True)))

    def _summed(self) -> "RegimeOutlook":
        """That of a system whose state is (alpha_t, s_t), and whose y is s_t = s_{t-1} + d + Z alpha_t + eps_t."""
        arrays, (k, _, p, m) = self.system.arrays, self.system.arrays.Z.shape
        T, c, Q = (self._at(array, 0) for array in (arrays.T, arrays.c, arrays.RQR))
        Z, d, H = (self._at(array, 1) for array in (arrays.Z, arrays.d, arrays.H))
        both, total = np.concatenate([np.broadcast_to(np.eye(m), T.shape), Z], axis=2), np.eye(m + p, p, -m)
        summing = Systems(
            Z=np.broadcast_to(total.T, (k, 1, p, m + p)),
            d=np.zeros((k, 1, p)),
            H=np.zeros((k, 1, p, p)),
            T=both @ T @ np.eye(m, m + p) + total @ total.T,
            c=(both @ c[..., None])[..., 0] + d @ total.T,
            RQR=both @ Q @ both.mT + total @ H @ total.T,
            a1=np.zeros((k, m + p)),
            P1=np.zeros((k, m + p, m + p)),
        )
        weight, mean, cov = self.last
        last = Belief(weight, np.pad(mean, [(0, 0), (0, p)]), np.pad(cov, [(0, 0), (0, p), (0, p)]))
        return replace(self, system=replace(self.system, arrays=summing), last=last)

    def _ys(self, cumulative: bool) -> list[Normals]:
        source = self._summed() if cumulative else self
        return [step.y for step in walk(source.system, source.last, 1, self.steps)]

    def law(self, cumulative: bool) -> Law | None:
        if not self.exact:
            return None
        return Joined([mixture_of(mixtures.margins(y)) for y in self._ys(cumulative)], [1] * self.steps)

    def margins(self, cumulative: bool) -> Margins | None:
        if not self.exact:
            return None
        mean, cov = self._moments(cumulative)
        return Margins(mean, np.einsum("tii->ti", cov))

    def moments(self, paths: Paths) -> Moments:
        return self._moments(cumulative=False)

    def _moments(self, cumulative: bool) -> Moments:
        return Moments(*map(np.concatenate, zip(*map(mixtures.moments, self._ys(cumulative)), strict=True)))
