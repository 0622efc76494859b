"""The dynamic Nelson-Siegel yield curve (Diebold, Rudebusch and Aruoba 2006)."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.model import Model
from ssm._core.checks import finite
from ssm._core.commands import Command
from ssm._core.errors import InputError, NumericalError
from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.kinds.declared import Declared
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.kinds.var import StationaryVAR
from ssm._core.matrices import Matrices
from ssm._core.parameters import Coordinates, Parameter, Params, admissible
from ssm._core.stationary import stationary_variance
from ssm._core.systems import LinearSystem
from ssm._core.types import Values
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._inference.likelihood.em.method import EM
from ssm._inference.likelihood.lanes.method import LaneKalman
from ssm._inference.likelihood.lanes.surface import Objective, whitened
from ssm._models.many_series import dependent, labels_in, require_variation, series_labels
from ssm._models.placed import Placed, by_column, positions
from ssm._models.term_structure import MATURITIES
from ssm._models.varma_starts import interpolated, starts
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.gaussian.stationary_score import Arrays

FACTORS = "level", "slope", "curvature"
_HUMP = 1.7933  # The curvature's loading is largest where decay times maturity is this.
_FEWEST_TIMES = 10  # Each factor's equation has four coefficients and three covariances.


def loadings(x: Floats) -> Floats:
    """Of the three factors, along a new last axis, where x is decay times maturity."""
    slope = -np.expm1(-x) / x
    return np.stack([np.ones(x.shape), slope, slope - np.exp(-x)], axis=-1)


class _Likelihood(Placed):
    """The state is the factors less their means, so D = Z mean. The decay is the first parameter."""

    def __init__(self, maturities: Floats, where: Mapping[str, Ints], y: Floats) -> None:
        self._maturities, self._means, p = maturities, where["mean"], len(maturities)
        none = np.full((p, 3), -1)
        owners = [none, where["ar_1"], where["cov"], where["var_noise"], none[:, :1], none[:3, :0]]
        super().__init__(Arrays(*(np.full(each.shape, np.nan) for each in owners)), owners, y, np.ones((len(y), 1)))

    def fill(self, theta: Floats, entries: Floats) -> None:
        system = self.score.arrays(entries)
        system.Z[:] = loadings(theta[:, :1] * self._maturities)
        system.D[:] = system.Z @ theta[:, self._means, None]

    def pull(self, theta: Floats, entries: Floats, in_entries: Floats, slopes: Floats) -> None:
        Z, slope, decay = self.score.arrays(entries).Z, self.score.arrays(in_entries), theta[:, :1]
        slopes[:, self._means] = (Z.mT @ slope.D)[:, :, 0]
        in_Z = slope.Z + slope.D * theta[:, None, self._means]
        of_slope = -Z[:, :, 2] / decay  # The derivatives of the loadings in the decay.
        of_curvature = of_slope + self._maturities * np.exp(-decay * self._maturities)
        slopes[:, 0] = (in_Z[:, :, 1] * of_slope + in_Z[:, :, 2] * of_curvature).sum(axis=1)


class _Search(LaneKalman):
    def objective(self) -> Objective:
        return _Likelihood(cast(NelsonSiegel, self.model).maturities, positions(self.blueprint), self.data.values)

    def coefficients(self, start: Params, fixed: Params) -> Coordinates:
        ar, mean, cov = self.blueprint.matrices[:3]
        variances = cov.array(start).diagonal()
        sd = np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        roots = (ar, np.diag(np.kron(sd, 1 / sd))), (mean, np.diag(0.1 / sd))
        return whitened([(by_column([matrix]), root) for matrix, root in roots], start, fixed)


class NelsonSiegel(Model):
    """Yields that follow three factors, with independent noise of variance `var_noise`. At maturity tau,

        y_t = level_t + slope_t (1 - e^-x) / x + curvature_t ((1 - e^-x) / x - e^-x) + eps_t,   x = decay tau.

    The factors are a stationary VAR(1) with coefficients `ar_1`, means `mean` and shocks of covariance `cov`.

    maturities : one for each series, in any unit; `decay` is per that unit. The yields too may be in any unit.
    """

    fit_methods = (_Search, EM)
    commands = (
        Command(
            "nelson-siegel",
            "three-factor yield curve, with --maturities",
            lambda flags: NelsonSiegel(flags.maturities),
            (MATURITIES,),
            all_columns=True,
        ),
    )

    def __init__(self, maturities: ArrayLike) -> None:
        self.maturities = np.array(finite("maturities", maturities))
        if self.maturities.ndim != 1 or (self.maturities <= 0).any() or len(set(self.maturities.tolist())) < 3:
            raise InputError(
                f"maturities is {maturities!r}; expected positive numbers, one a series, of which three differ"
            )
        self.maturities.flags.writeable = False

    def __repr__(self) -> str:
        return f"NelsonSiegel(maturities=[{', '.join(f'{tau:.6g}' for tau in self.maturities)}])"

    def saved_arguments(self) -> dict[str, object]:
        return {"maturities": self.maturities}

    def _series_in(self, params: Values) -> Sequence[str] | None:
        return labels_in(params, "var_noise")

    def blueprint(self, inputs: Inputs) -> Blueprint:
        tau, p = self.maturities, len(self.maturities)
        if inputs.exog is not None:
            raise InputError("exog was given; expected yields alone")
        labels = series_labels(inputs) if inputs.series == p else tuple(range(p))  # `system` needs no names.
        cov, mean = CovarianceMatrix("cov", FACTORS), ParameterMatrix("mean", FACTORS)
        ar, noise = StationaryVAR("ar", FACTORS, shocks=cov), ParameterMatrix("var_noise", labels, lower=0)
        declared = Declared([Parameter("decay", lower=0), ar, mean, cov, noise])

        def build(params: Params) -> LinearSystem:
            if not params["decay"] > 0:
                raise InputError(f"decay is {params['decay']}; expected a positive number")
            T, Q, mu = ar.array(params), cov.array(params), mean.array(params)
            cov.reduce([params[name] for name in cov.names])
            try:
                P1 = stationary_variance(T[0], Q)
            except NumericalError:
                raise NumericalError("ar_1: an eigenvalue has modulus 1 or more; expected stationary factors") from None
            Z, H, R = loadings(params["decay"] * tau)[None], np.diag(noise.array(params))[None], np.eye(3)[None]
            d, c = np.zeros((1, p)), mu - T @ mu
            return LinearSystem(Matrices(Z, T, Q[None], H, R, d, c, mu, P1, np.zeros(3, bool), FACTORS))

        def two_step(y: Floats, decay: float) -> Params:
            """Diebold and Li (2006): the factors by least squares at each time, and then their autoregression."""
            Z = loadings(decay * tau)
            factors, errors = _cross_sections(y, Z)
            centre, sd = np.nanmean(factors, axis=0), np.nanstd(factors, axis=0) + 1e-6 * np.nanstd(y)
            lags, _, shocks = starts(interpolated((factors - centre) / sd), 1, 0)[0]
            variances = np.nanmean(errors**2, axis=0) + 0.01 * (shocks.diagonal() * sd**2).min()
            dynamics = ar.named(lags * sd[:, None] / sd) | cov.named(shocks * np.outer(sd, sd))
            return {"decay": decay} | dynamics | mean.named(centre) | noise.named(variances)

        def first_values(y: Floats, fixed: Params) -> list[Params]:
            """The curvature's hump is tried across the maturities, from the middle outwards."""
            if y.shape[1] != p:
                raise InputError(f"y has {y.shape[1]} series; expected {p}, one for each maturity")
            if len(fixed) == len(declared.parameters):
                return [dict(fixed)]
            if len(set(tau.tolist())) == 3 and not fixed:
                raise InputError(
                    "three factors fit three maturities whatever the decay is; expected a fourth maturity, "
                    "or fixed={'decay': ...}"
                )
            _require_enough(y, labels, fixed)
            humps = np.geomspace(tau.min(), tau.max(), 9)[[5, 6, 4, 7, 3, 8, 2, 1]]
            decays = [fixed["decay"]] if fixed.get("decay") else (_HUMP / humps).tolist()
            return admissible([two_step(y, decay) for decay in decays], declared.joints, fixed)

        return Blueprint(
            declared.parameters,
            build,
            first_values,
            joints=declared.joints,
            matrices=declared.matrices,
            components={name: Part((j,)) for j, name in enumerate(FACTORS)},
        )


def _cross_sections(y: Floats, Z: Floats) -> tuple[Floats, Floats]:
    """The factors at each time, and the residuals. A gap is filled from its own series, less the curve's mean."""
    centre, sd = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
    filled = centre + sd * interpolated((y - centre) / sd)
    factors = filled @ np.linalg.pinv(Z).T
    return factors, y - factors @ Z.T


def _require_enough(y: Floats, labels: tuple[object, ...], fixed: Params) -> None:
    require_variation(y, labels, "leave out it and its maturity")
    if not fixed and (times := np.count_nonzero(~np.isnan(y).all(axis=1))) < _FEWEST_TIMES:
        raise InputError(f"y has {times} times with a yield; expected at least {_FEWEST_TIMES}")
    whole = y[~np.isnan(y).any(axis=1)]
    if len(whole) > y.shape[1] and (found := dependent(whole)) and len(found[1]) == 1:
        raise InputError(
            f"y[{labels[found[0]]!r}] is collinear with y[{labels[found[1][0]]!r}]; expected yields that each have "
            "noise of their own, so leave out one and its maturity"
        )
