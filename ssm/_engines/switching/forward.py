"""One run of the filter."""

from typing import NamedTuple

import numpy as np

from ssm._core.buffers import padded, require_memory
from ssm._core.errors import NumericalError
from ssm._core.switching import Belief, SwitchingSystem
from ssm._engines.switching.diffuse import DiffuseSteps, diffuse_steps
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.finite import kim
from ssm_kernels.finite.chain import Band
from ssm_kernels.finite.kim import Normals, Record

_WORK = 2**24  # Multiplications between two chances for Ctrl-C.


class Run(NamedTuple):
    record: Record
    components: Floats  # (n, L k, 2, p): the mean and variance of y_t by long history, if they were kept
    given: int  # How many rows were conditioned on.
    logliks: Floats  # Of each row; zero for those that do not count.
    diffuse: DiffuseSteps

    @property
    def settled(self) -> bool:
        """Whether `last` can stand for all the rows."""
        return self.given <= len(self.logliks) and self.diffuse.ended

    @property
    def unknown(self) -> Flags:
        """Which entries of (y_t, alpha_t) the data before t leaves without bounds, shape (n, p + m)."""
        flags = np.zeros((len(self.logliks), self.diffuse.gain.shape[2]), bool)
        flags[: self.given] = True
        for t, loadings in enumerate(self.diffuse.before):
            flags[t] = loadings.any(axis=1)
        return flags

    @property
    def loglik(self) -> float:
        return float(self.logliks.sum())

    @property
    def last(self) -> Belief:
        return Belief(*(array[-1, : self.record.sizes[-1]].copy() for array in self.record.filtered))


def histories(transition: Floats, sources: int, size: int) -> Band:
    """The moves of a chain whose states are histories of regimes, from the first `sources` of `size` states."""
    k, states = transition.shape[1], np.arange(sources)
    return Band((states * k % size)[None], states % k, transition)


def given_rows(order: int | None, y: Floats) -> int:
    """An autoregression is conditioned on the data up to its first `order` values in a row; n + 1 if it has none."""
    if not order:
        return 0
    seen = np.concatenate([[0], np.cumsum(~np.isnan(y[:, 0]))])
    complete = np.flatnonzero(seen[order:] - seen[:-order] == order)
    return int(complete[0]) + order if len(complete) else len(y) + 1


def run(system: SwitchingSystem, y: Floats, keep: bool = False) -> Run:
    """Filter y, shape (n, p), and keep every time or only the last."""
    (n, p), k, m = y.shape, system.regimes, len(system.names)
    given = given_rows(system.order, y) if system.belief is None else 0
    L, fewest = k**system.depth, k ** (system.least_depth or system.depth)
    if not np.isnan(y).any() and (system.belief is None or (system.order and not system.belief.cov.any())):
        L = max(fewest, 0 if system.belief is None else len(system.belief.probabilities))
    K, rows = padded(L * k), n if keep else 1
    require_memory(rows * (K * (5 + 2 * p) + 3 * L * (m + 1) ** 2), f"{n:,} times of {L * k:,} histories of regimes")
    record = Record(
        prior=Normals(np.zeros((rows, K)), np.empty((1, L * k, p + m)), np.empty((1, L * k, p + m, p + m))),
        log_density=np.zeros((rows, K)),
        posterior=np.zeros((rows, K)),
        filtered=Normals(np.zeros((rows, L)), np.zeros((rows, L, m)), np.zeros((rows, L, m, m))),
        predicted=Normals(np.ones((rows, 1)), np.zeros((rows, 1, p + m)), np.zeros((rows, 1, p + m, p + m))),
        logliks=np.zeros(n),
        sizes=np.zeros(n, np.int64),
    )
    components, first = np.zeros((n if keep else 0, L * k, 2, p)), 0
    if system.belief is None:
        record.prior.weight[0, :k] = system.first_probabilities
    else:
        first, record.sizes[0] = 1, len(system.belief.probabilities)
        for array, values in zip(record.filtered, system.belief, strict=True):
            array[0, : len(values)] = values
    band, work = histories(system.transition, L, L * k), np.empty((3, p + m, p + m))
    block = max(_WORK // (L * k * (p + m) ** 3), 1)
    diffuse = diffuse_steps(system, y)
    for start in range(first, n, block):
        stop = min(start + block, n)
        t = kim.run_filter(system.arrays, band, y, diffuse.gain, start, stop, given, fewest, record, components, work)
        if t < stop:
            raise NumericalError(
                f"y has no density at row {t - first}: a regime leaves it no variance, or the filter overflowed; "
                "expected some noise in y in every regime"
            )
    record.logliks[: len(diffuse.loglik)] += diffuse.loglik
    record.logliks[: max(given, system.burn)] = 0
    return Run(record, components, given, record.logliks, diffuse)
