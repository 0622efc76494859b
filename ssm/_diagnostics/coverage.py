"""Tests of forecasts of value at risk and expected shortfall, against what then happened."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm._core.estimate import labelled
from ssm._core.observations import series_names
from ssm._core.types import Table
from ssm._diagnostics.statistics import Test, for_each_series
from ssm_kernels.compile import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Coverage:
    """A loss is -y. Paths have a row for each time that was forecast. It prints as a report."""

    value_at_risk: Table
    expected_shortfall: Table
    losses: Table
    """-y; NaN where y is missing, or has no forecast."""
    violations: Table
    """1 where the loss exceeded the value at risk, 0 where it did not, and NaN where there is none."""
    unconditional: Test
    """Kupiec's: whether violations have the rate 1 - `level`."""
    independence: Test
    """Christoffersen's: whether a violation is as likely after another as after none."""
    conditional: Test
    """Both at once."""
    shortfall: Test
    """Du and Escanciano's: whether losses go as far into the tail as they should. Positive if they go further."""
    level: float
    series: Sequence[Hashable]

    def __repr__(self) -> str:
        tests = {
            "rate (Kupiec)": self.unconditional,
            "independence (Christoffersen)": self.independence,
            "conditional coverage": self.conditional,
            "shortfall (Du and Escanciano)": self.shortfall,
        }
        reports = []
        for i, series in enumerate(self.series):
            hits, loss, forecast = (
                np.asarray(x)[:, i] for x in (self.violations, self.losses, self.expected_shortfall)
            )
            n, hit = np.count_nonzero(~np.isnan(hits)), hits == 1
            lines = [
                f"{series}: {hit.sum():,} of {n:,} losses exceeded the {100 * self.level:g}% value at risk, "
                f"where {n * (1 - self.level):.1f} were expected"
            ]
            if hit.any():
                lines += [
                    f"  Their mean is {loss[hit].mean():.4g}; the expected shortfall's, {forecast[hit].mean():.4g}"
                ]
            lines += [f"  {'':<30}{'statistic':>10}{'p-value':>10}"]
            for name, test in tests.items():
                lines += [f"  {name:<30}{np.ravel(test.statistic)[i]:>10.3f}{np.ravel(test.pvalue)[i]:>10.4f}"]
            reports.append("\n".join(lines))
        return "\n\n".join(reports)


def _likelihood_ratio(observed: Floats, expected: Floats) -> Test:
    """For counts, with one degree of freedom."""
    seen = observed > 0
    statistic = max(2 * float(observed[seen] @ np.log(observed[seen] / expected[seen])), 0.0)
    return Test(statistic, math.erfc(math.sqrt(statistic / 2)))


def unconditional(hits: Floats, tail: float) -> Test:
    """Kupiec (1995)."""
    counts = np.array([np.sum(hits == 0), np.sum(hits == 1)])
    return _likelihood_ratio(counts, counts.sum() * np.array([1 - tail, tail]))


def independence(hits: Floats) -> Test:
    """Christoffersen (1998), against a Markov chain. Gaps are closed up: Friday's next return is Monday's."""
    seen = hits[~np.isnan(hits)].astype(int)
    moves = np.bincount(2 * seen[:-1] + seen[1:], minlength=4).reshape(2, 2).astype(float)
    return _likelihood_ratio(moves, np.outer(moves.sum(axis=1), moves.sum(axis=0)) / max(moves.sum(), 1))


def conditional(hits: Floats, tail: float) -> Test:
    statistic = float(unconditional(hits, tail).statistic + independence(hits).statistic)
    return Test(statistic, math.exp(-statistic / 2))


def shortfall(pit: Floats, tail: float) -> Test:
    """Du and Escanciano (2017). The shortfall averages the value at risk over all deeper levels, and
    H = max(1 - u / tail, 0) averages their violations. It has mean tail / 2 and variance tail (1/3 - tail / 4)."""
    H = np.maximum(1 - pit[~np.isnan(pit)] / tail, 0)
    statistic = float((H.mean() - tail / 2) * math.sqrt(len(H) / (tail * (1 / 3 - tail / 4))))
    return Test(statistic, math.erfc(abs(statistic) / math.sqrt(2)))


def coverage(y: Floats, pit: Floats, at_risk: Floats, beyond: Floats, level: float, index: Any, names: Any) -> Coverage:
    """All arrays are (n, p). `at_risk` and `beyond` are the forecasts, as losses."""
    hits, tail = np.where(np.isnan(y), np.nan, -y > at_risk), 1 - level
    return Coverage(
        value_at_risk=labelled(at_risk, index, names),
        expected_shortfall=labelled(beyond, index, names),
        losses=labelled(-y, index, names),
        violations=labelled(hits, index, names),
        unconditional=for_each_series(unconditional, hits, tail),
        independence=for_each_series(independence, hits),
        conditional=for_each_series(conditional, hits, tail),
        shortfall=for_each_series(shortfall, pit, tail),
        level=level,
        series=series_names(names, y.shape[1]),
    )
