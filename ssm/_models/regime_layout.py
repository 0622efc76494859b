"""The parameters of a switching autoregression: their names, and the system that they make."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ssm._core.errors import InputError
from ssm._core.parameters import Joint, Parameter, Params
from ssm._core.switching import SwitchingSystem
from ssm._core.types import Distribution
from ssm._inference.blueprint import Inputs
from ssm_kernels.compile import Floats
from ssm_kernels.finite.kim import Systems

_HISTORIES = 512  # That the filter may tell apart around a gap.
_NEVER = 1e-300


class RegimeLayout:
    """`own[j]` names regime j's mean, regression coefficients, autoregressive coefficients and variance; one that does
    not switch has the same name in every regime. `moves[i][j]` names the terms of the transition from i to j < k - 1.

    `theta` is all of them as `ssm_kernels.finite.hamilton` takes them.
    """

    def __init__(self, k: int, order: int, switching: Collection[str], drivers: Sequence[int], inputs: Inputs) -> None:
        self.k, self.order, titles = k, order, inputs.exog_names
        exog = np.zeros((1, 0)) if inputs.exog is None else inputs.exog.values
        regressors = [c for c in range(len(titles)) if c not in drivers]
        if "exog" in switching and not regressors:
            raise InputError("switching has 'exog', but there are no regressors; expected exog=, or no such entry")
        self.X, self.Z = _with_constant(exog, regressors), _with_constant(exog, drivers)
        self.q, self.driven = self.X.shape[1], bool(drivers)
        self.remembers = "mean" in switching or "exog" in switching
        stems = [("mean", "mean"), *(("exog", f"beta_{titles[c]}") for c in regressors)]
        stems += [*(("ar", f"ar_{lag + 1}") for lag in range(order)), ("variance", "variance")]
        self.own = [[f"{stem}_{j}" if kind in switching else stem for kind, stem in stems] for j in range(k)]
        self.switches = np.array([kind in switching for kind, _ in stems])
        terms = ["", *(f"_{titles[c]}" for c in drivers)]
        stem = "logit" if drivers else "p"
        self.moves = [[[f"{stem}_{i}_{j}{term}" for term in terms] for j in range(k - 1)] for i in range(k)]

        by_stem = [list(dict.fromkeys(column)) for column in zip(*self.own, strict=True)]
        lower, upper = (-math.inf, math.inf) if drivers else (0, 1)
        self.parameters = (
            *(Parameter(name) for names in by_stem[:-1] for name in names),
            *(Parameter(name, lower=0) for name in by_stem[-1]),
            *(Parameter(name, lower=lower, upper=upper) for name in np.ravel(self.moves).tolist()),
        )
        self.names = [item.name for item in self.parameters]
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise InputError(f"two parameters would be named {twice[0]}; expected other names for the columns of exog")
        self.joints = () if drivers or k == 2 else tuple(_simplex([name for (name,) in row]) for row in self.moves)
        self._own, self._moves = (np.vectorize(self.names.index)(names) for names in (self.own, self.moves))
        # The regimes are numbered by the first of these that switches.
        kinds = [kind for kind, _ in stems]
        self.key = kinds.index(next(kind for kind in ("mean", "variance", "exog", "ar") if kind in switching))

    def vector(self, params: Params) -> Floats:
        return np.array([params[name] for name in self.names])

    def _last_added(self, values: Floats) -> Floats:
        """From rows of parameters: the probabilities or the logits of all k transitions, shape (rows, k, k, terms)."""
        moves = values[:, self._moves]
        last = np.zeros_like(moves[:, :, :1]) if self.driven else 1 - moves.sum(axis=2, keepdims=True)
        return np.concatenate([moves, np.where(last > -1e-12, np.maximum(last, 0), np.nan)], axis=2)

    def thetas(self, values: Floats) -> Floats:
        """Of each row of parameters. It has NaN if probabilities sum to more than 1."""
        own, moves = values[:, self._own], self._last_added(values)
        own[:, :, -1] = np.log(own[:, :, -1])
        logits = moves if self.driven else np.log(np.maximum(moves, _NEVER))
        return np.hstack([own.reshape(len(values), -1), logits.reshape(len(values), -1)])

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        """Views of each regime's own numbers, (k, .), and of the logits, (k, k, terms)."""
        size = self._own.size
        return theta[:size].reshape(self.k, -1), theta[size:].reshape(self.k, self.k, -1)

    def params(self, theta: Floats, ordered: bool = False) -> Params:
        own, logits = self.split(theta)
        if ordered:
            rank = np.argsort(own[:, self.key], kind="stable")
            own, logits = own[rank], logits[rank][:, rank]
        values = np.empty(len(self.names))
        values[self._own] = np.column_stack([own[:, :-1], np.exp(own[:, -1])])
        values[self._moves] = (logits - logits[:, -1:] if self.driven else _softmax(logits, axis=1))[:, :-1]
        return dict(zip(self.names, values.tolist(), strict=True))

    def key_names(self) -> list[str]:
        return [names[self.key] for names in self.own]

    def priors(self) -> dict[str, Distribution]:
        """For the coefficients that have no units of y. A logit's is per standard deviation of its driver."""
        from scipy import stats

        found = {name: stats.norm(0, 1) for names in self.own for name in names[self.q : -1]}
        if self.driven:
            spread, centre = self.Z.std(axis=0), self.Z.mean(axis=0)
            scales = 2.5 / np.where(spread > 0, spread, 1)
            scales[0] = np.linalg.norm(scales * centre)
            for terms in (terms for row in self.moves for terms in row):
                found |= {name: stats.norm(0, scale) for name, scale in zip(terms, scales.tolist(), strict=True)}
        return found

    def build(self, params: Params) -> SwitchingSystem:
        """The state is y less the mean of its regime, and the lags of that."""
        k, m, values = self.k, max(self.order, 1), self.vector(params)
        own, moves = values[self._own], self._last_added(values[None])[0]
        if np.isnan(moves).any():
            raise _too_likely([name for (name,) in self.moves[int(np.isnan(moves).any(axis=(1, 2)).argmax())]])
        transition = _softmax(np.einsum("ijc,tc->tij", moves, self.Z), axis=2) if self.driven else moves[None, :, :, 0]
        Z, T, RQR = np.zeros((k, 1, 1, m)), np.zeros((k, 1, m, m)), np.zeros((k, 1, m, m))
        Z[..., 0], T[:], RQR[:, 0, 0, 0] = 1, np.eye(m, k=-1), own[:, -1]
        T[:, 0, 0, : self.order] = own[:, self.q : -1]
        d = np.einsum("jc,tc->jt", own[:, : self.q], self.X, order="C")[:, :, None].copy()
        arrays = Systems(Z, d, np.zeros((k, 1, 1, 1)), T, np.zeros((k, 1, m)), RQR, np.zeros((k, m)), RQR[:, 0].copy())
        least = max(self.order if self.remembers else 0, 1)
        depth = max(least, int(math.log(_HISTORIES + 0.5, k)) - 1) if self.order else 1
        names = ("deviation", *(f"deviation_{lag}" for lag in range(1, m)))
        return SwitchingSystem(arrays, transition.copy(), names, depth=depth, order=self.order, least_depth=least)


def _with_constant(exog: Floats, columns: Sequence[int]) -> Floats:
    return np.column_stack([np.ones(len(exog)), exog[:, list(columns)]]) if columns else np.ones((1, 1))


def _softmax(logits: Floats, axis: int) -> Floats:
    odds = np.exp(logits - logits.max(axis=axis, keepdims=True))
    return np.asarray(odds / odds.sum(axis=axis, keepdims=True))


def _too_likely(names: Sequence[str]) -> InputError:
    return InputError(f"{' + '.join(names)} is above 1; expected at most 1, as they are the chances of different moves")


def _simplex(names: Sequence[str]) -> Joint:
    """Probabilities that sum to at most 1. Each takes a share, from -1 for none to 1 for all, of what is left."""

    def expand(shares: list[float]) -> list[float]:
        left, values = 1.0, []
        for share in shares:
            values.append(left * (1 + share) / 2)
            left *= (1 - share) / 2
        return values

    def reduce(values: list[float]) -> list[float]:
        if sum(values) > 1 + 1e-12:
            raise _too_likely(names)
        left, shares = 1.0, []
        for value in values:
            shares.append(min(2 * value / left - 1, 1) if left > 0 else 0.0)
            left -= value
        return shares

    return Joint(tuple(names), expand, reduce)
