import json
import os
import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssm
from ssm import DynamicFactor
from ssm._cli import main
from tests.api.test_news import nyfed_vintage
from tests.oracles import factors as oracle

FIXTURES = Path(__file__).parents[1] / "fixtures"


@cache
def mixed():
    """Two blocks beside a common factor, autoregressive errors, gaps and a quarterly flow."""
    y, _ = oracle.simulate(180, 9, 1, seed=3, rho=0.4, quarterly=1)
    rng = np.random.default_rng(4)
    for block in ["x4", "x3", "x5"], ["x0", "x1", "x2", "x6"]:
        y[block] += (
            np.convolve(rng.standard_normal(180), 0.5 ** np.arange(9))[:180, None] * y[block].std().to_numpy() / 2
        )
    y = oracle.with_gaps(y)
    model = DynamicFactor(1, 1, 1, blocks={"a": ["x4", "x3", "x5"], "b": ["x0", "x1", "x2", "x6"]}, quarterly="x8")
    return model.fit(y), y


@cache
def plain():
    y, f = oracle.simulate(150, 6, 2, seed=5)
    return DynamicFactor(2, 1).fit(y), y, f


@cache
def wide():
    y, f = oracle.simulate(200, 60, 3, seed=6, rho=0.3)
    return DynamicFactor(3, 1, 1).fit(y := oracle.with_gaps(y)), y, f


def at_the_top(fit, y):
    """By the Kalman engine's own score."""
    score = fit.model.score(fit.params, y)
    assert fit.converged
    assert max(abs(score[name]) * fit.stderr[name] for name in fit.gradient) < 2e-3
    assert fit.system.loglik(y) == pytest.approx(fit.loglik, abs=1e-7)
    assert (np.diff(fit.trace) >= 0).all()


def reference_folder():
    if not os.environ.get("SSM_REFERENCE_DATA"):
        pytest.skip("SSM_REFERENCE_DATA is not set")
    return Path(os.environ["SSM_REFERENCE_DATA"])


@pytest.mark.parametrize(("name", "orders"), [("dfm", (2, 0)), ("dfm_ar2", (1, 2))])
def test_statas_fits(name, orders, reference):
    """Stata had the logarithms in single precision, which moves the fourth decimal of the likelihood."""
    y = np.log(reference("lutkepohl")).diff().loc["1960Q2":"1978Q4"].to_numpy()
    stata = json.loads((reference_folder() / "lutkepohl_stata_results.json").read_text())[f"lutkepohl_{name}"]
    fit = DynamicFactor(1, *orders, mean=False).fit(y)
    assert (fit.loglik, fit.aic) == pytest.approx((stata["loglike"], stata["aic"]), abs=1e-3)

    def in_order(tables):
        lags = [tables[f"ar_{k + 1}"].iloc[0] for k in range(orders[0])]
        own = np.transpose([tables[f"error_ar_{k + 1}"] for k in range(orders[1])])
        return np.concatenate([tables["loading"].iloc[:, 0], tables["var_error"], *lags, own.ravel()])

    assert_allclose(in_order(fit.matrices), stata["params"], rtol=1e-3)
    assert_allclose(in_order(fit.matrix_stderr), stata.get("bse_oim") or np.sqrt(stata["var_oim"]), rtol=5e-3)


def test_a_weak_persistent_factor_is_found(reference):
    """Every start from principal components ends 7.3 lower, where the factor follows one series."""
    levels = reference("fred_md")
    growth = np.log(levels[["DDURRG3M086SBEA", "AMDMNOx", "NDMANEMP", "CPIAPPSL", "WPSID61"]]).diff()
    prices = growth[["DDURRG3M086SBEA", "CPIAPPSL", "WPSID61"]].diff()
    y = growth.assign(**prices, spread=levels["TB6SMFFM"], rate=levels["GS10"].diff())
    y, model = y.loc["1960-01":"1973-11"].to_numpy(), DynamicFactor(1, 1, 1)
    with pytest.warns(ssm.SSMWarning, match="Heywood|does not determine error_ar_1"):
        guided = model.fit(y, starts=12)
    assert model.fit(y).loglik > guided.loglik + 7


def test_two_factors_go_beyond_statas_dfm2(reference):
    y = np.log(reference("lutkepohl")).diff().loc["1960Q2":"1978Q4"].to_numpy()
    with warnings.catch_warnings(action="ignore"):  # Three series hardly bear two factors.
        assert DynamicFactor(2, 1, mean=False).fit(y).loglik > 594.0902 > 496.38


class Fed:
    """One of the New York Fed's models. Its system has free shocks, a start of its own and a noise of 1e-4."""

    def __init__(self, name):
        folder = reference_folder() / "nyfed"
        vars(self).update({k: np.array(v) for k, v in json.loads((folder / f"dfm_{name}.json").read_text()).items()})
        more = ["RSAFS", "TTLCONS", "TCU"] if "blocks" in name else []
        self.y = nyfed_vintage(folder, "2016-06-29", ["CPIAUCSL", "UNRATE", "PAYEMS", *more, "GDPC1", "ULCNFB"])
        self.x, sizes = (self.y - self.Mx) / self.Wx, np.atleast_1d(self.r)
        self.blocks = [5 * sizes[:b].sum() + np.arange(size) for b, size in enumerate(sizes)]
        members = {f"b{b}": list(self.y.columns[self.C[:, own].any(axis=1)]) for b, own in enumerate(self.blocks)}
        settings = {"blocks": members, "block_factors": int(sizes[0]), "quarterly": ["GDPC1", "ULCNFB"]}
        self.model = DynamicFactor(0, int(self.p), 1, **settings)
        self.errors = 5 * sizes.sum() + np.append(np.arange(len(self.C) - 1), len(self.C) + 3)

    def params(self):
        """In our identification and the data's units; and the matrix that takes our states to theirs."""
        (p, m), r = self.C.shape, sum(map(len, self.blocks))
        B, first = np.zeros((m, m)), 0
        for own in self.blocks:
            root, size = np.linalg.cholesky(self.Q[own[:, None], own]), len(own)
            top = self.C[self.C[:, own].any(axis=1)][:size, own]
            root = root @ np.linalg.qr((top @ root).T)[0]
            for lag in range(5):
                B[own[:, None] + lag * size, lag * r + first + np.arange(size)] = root
            first += size
        B[5 * r :, 5 * r :] = np.diag(1 / np.repeat(self.Wx, [1] * (p - 2) + [5, 5]))
        loading, T = (self.Wx[:, None] * self.C @ B)[:, :r], np.linalg.solve(B, self.A @ B)
        params = {"loading": np.where(np.abs(loading) > 1e-12, loading, 0), "mean": self.Mx}
        params |= {f"ar_{k + 1}": T[:r, k * r : (k + 1) * r] for k in range(self.p)}
        e = self.errors
        return params | {"error_ar_1": self.A[e, e], "var_error": self.Q[e, e] * self.Wx**2}, B

    def system(self, lead=0):
        """Our matrices, with their noise and their start, which is `lead` steps before the data."""
        params, B = self.params()
        ours, inverse = self.model.system(params, series=list(self.y.columns)), np.linalg.inv(B)
        mean, cov = inverse @ self.Z_0, inverse @ self.V_0 @ inverse.T
        if not lead:
            mean, cov = ours.T @ mean, ours.T @ cov @ ours.T.T + ours.R @ ours.Q @ ours.R.T
        arrays = {name: getattr(ours, name) for name in "ZTQRd"}
        return ssm.StateSpace(**arrays, H=self.R * self.Wx**2, a1=mean, P1=(cov + cov.T) / 2)


@pytest.mark.parametrize("name", ["111", "112", "11F", "22F", "blocks_221", "blocks_222"])
def test_the_new_york_feds_likelihoods(name):
    """Theirs is of the standardised values, and without 2 pi."""
    fed = Fed(name)
    constant = fed.y.count() @ np.log(np.sqrt(2 * np.pi) * fed.Wx)
    assert fed.system().loglik(fed.y) + constant == pytest.approx(fed.loglik, abs=1e-6)


@pytest.mark.parametrize(("first", "second"), [("111", "112"), ("blocks_221", "blocks_222")])
def test_the_new_york_feds_em_step(first, second):
    """Their step is least squares on the smoothed states, which ours adds the stationary start to. It keeps the errors
    still while it moves the loadings, which therefore hardly move; ours lets the errors give way, and gains more."""
    old, new = Fed(first), Fed(second)
    system, (params, B), m = old.system(lead=1), old.params(), len(old.A)
    zero = np.zeros((m, m))
    pairs = ssm.StateSpace(  # Of each state and the one before.
        Z=np.hstack([system.Z, 0 * system.Z]),
        T=np.block([[system.T, zero], [np.eye(m), zero]]),
        R=np.vstack([system.R, 0 * system.R]),
        a1=np.append(system.a1, np.zeros(m)),
        P1=np.block([[system.P1, zero], [zero, zero]]),
        **{name: getattr(system, name) for name in "QHd"},
    )
    y = old.y.dropna(how="all")  # They leave out the last row, which is empty.
    state, both = pairs.smooth(np.vstack([np.full(len(old.C), np.nan), y])).state, np.kron(np.eye(2), B)
    S = both @ (state.values[1:].T @ state.values[1:] + state.cov[1:].sum(axis=0)) @ both.T / len(y)
    for own in *old.blocks, *old.errors[: len(old.C) - 2, None]:
        lags = own[0] + np.arange(len(own) * (old.p if own[0] < old.errors[0] else 1))
        A = np.linalg.solve(S[np.ix_(m + lags, m + lags)], S[np.ix_(m + lags, own)]).T
        assert_allclose(A, new.A[np.ix_(own, lags)], atol=1e-7)
        assert_allclose(S[np.ix_(own, own)] - A @ S[np.ix_(m + lags, own)], new.Q[np.ix_(own, own)], atol=1e-7)

    with pytest.warns(ssm.SSMWarning):
        ours = old.model.fit(old.y, start=params, fixed={"mean": old.Mx}, iterations=1)
    assert ours.trace[1] > new.model.fit(new.y, fixed=new.params()[0]).loglik > ours.trace[0]


@pytest.mark.parametrize("name", ["11F", "22F", "blocks_222"])
def test_default_starts_reach_above_the_new_york_feds_estimates(name):
    fed = Fed(name)
    with warnings.catch_warnings(action="ignore"):  # So few series give Heywood cases.
        fit = fed.model.fit(fed.y, iterations=100 if "blocks" in name else None)  # Six factors leave a long ridge.
    assert_allclose(fit.matrices["mean"], fed.Mx)
    assert fit.loglik > fed.model.fit(fed.y, fixed=fed.params()[0]).loglik


def test_blocks_and_quarterly_series():
    fit, y = mixed()
    at_the_top(fit, y)
    loading = fit.matrices["loading"]
    assert list(loading.columns) == list(fit.components()) == ["factor_1", "a", "b"]
    assert list(loading.index[loading["a"] != 0]) == ["x3", "x4", "x5"]
    assert min(loading.loc["x0", "factor_1"], loading.loc["x4", "a"], loading.loc["x0", "b"]) > 0
    assert np.count_nonzero(fit.matrices["ar_1"]) == 3


def test_the_shares_are_those_of_the_moving_averages():
    fit, _ = mixed()
    tables, shares = {name: np.array(table) for name, table in fit.matrices.items()}, DynamicFactor.explained(fit)

    def variances(keep, noise):
        model = (
            tables["loading"] * keep,
            tables["ar_1"][None],
            tables["error_ar_1"][:, None],
            noise * tables["var_error"],
        )
        return oracle.covariance(1, *model, {8: oracle.WEIGHTS["flow"]})[0, :, 0].diagonal()

    for name, keep in {"factor": [1, 0, 0], "a": [0, 1, 0], "b": [0, 0, 1], "total": 1}.items():
        assert_allclose(shares[name], variances(keep, 0) / variances(1, 1), atol=1e-10)
    assert f"explain {100 * shares['total'].mean():.1f}%" in fit.summary()


def test_em_and_the_direct_search_agree():
    fit, y, _ = plain()
    at_the_top(fit, y)
    top = fit.matrices["loading"].to_numpy()[:2]
    assert top[0, 1] == 0 < min(top.diagonal())
    direct = fit.model.fit(y, start={name: 1.02 * value for name, value in fit.params.items()}, method="kalman")
    assert direct.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert direct.aic == pytest.approx(fit.aic, abs=1e-5) == 2 * len(fit.params) - 2 * fit.loglik
    assert_allclose(list(direct.stderr.values()), list(fit.stderr.values()), rtol=5e-3)


def test_other_units_and_another_order_give_the_same_fit():
    fit, y, _ = plain()
    scale, shift = 10.0 ** np.array([-9, 0, 3, 9, -3, 1]), np.array([0, 1e5, -7, 0, 1, 0])
    other = fit.model.fit((y * scale + shift).iloc[:, ::-1])
    assert other.loglik == pytest.approx(fit.loglik - len(y) * np.log(scale).sum(), abs=1e-5)
    assert_allclose((other.forecast(3).obs.mean[y.columns] - shift) / scale, fit.forecast(3).obs.mean, atol=1e-4)
    assert_allclose(DynamicFactor.explained(other)[::-1], DynamicFactor.explained(fit), atol=1e-4)


@pytest.mark.parametrize(
    "fixed",
    [
        {"loading[x3,factor_1]": 0.0, "var_error[x1]": 2.0},
        {"loading[x0,factor_1]": -0.5},
        {"ar_1[factor_1,factor_2]": 0.0, "mean[x2]": -1.1},
        {"ar_1": [[0.5, 0.1], [0, 0.2]]},
    ],
)
def test_fixed_entries(fixed):
    free, y, _ = plain()
    fit = free.model.fit(y, fixed=fixed)
    at_the_top(fit, y)
    for name, value in fixed.items():
        np.testing.assert_array_equal(fit.params[name] if name in fit.params else fit.matrices[name], value)
    assert (fit.loglik < free.loglik) or "mean[x2]" in fixed


def test_a_series_may_be_held_without_an_error():
    _, y, _ = plain()
    fit = DynamicFactor(1, 1).fit(y, fixed={"var_error[x0]": 0})
    assert fit.converged
    assert_allclose(fit.smooth().signal.mean["x0"], y["x0"])
    assert_allclose(DynamicFactor.common(fit).mean["x0"], y["x0"], atol=1e-5)


def test_a_profile_is_near_the_standard_errors_interval():
    fit = DynamicFactor(1, 1).fit(oracle.simulate(300, 4, 1, seed=8)[0])
    name = "ar_1[factor_1,factor_1]"
    assert_allclose(
        fit.profile(name).interval(), fit.params[name] + 1.96 * fit.stderr[name] * np.array([-1, 1]), atol=0.01
    )


def test_many_series_find_the_factors_and_their_number():
    fit, y, f = wide()
    assert fit.converged
    assert DynamicFactor.criteria(y)[["IC1", "IC2"]].idxmin().tolist() == [3, 3]
    found = np.column_stack([np.ones(len(f)), *(part.values for part in fit.components().values())])
    assert (np.linalg.lstsq(found, f)[1] / len(f) / f.var(axis=0) < 0.05).all()
    assert fit.matrices["error_ar_1"].mean() == pytest.approx(0.3, abs=0.03)
    assert len(fit.summary().splitlines()) < 60
    assert pickle.loads(pickle.dumps(fit)).forecast(1).obs.mean.equals(fit.forecast(1).obs.mean)


@pytest.mark.parametrize(("n", "p"), [(80, 30), (230, 210)])
def test_the_criteria_are_bai_and_ngs(n, p):
    y = oracle.simulate(n, p, 2, seed=9)[0]
    squares = np.linalg.svd((y - y.mean()) / y.std(ddof=0), compute_uv=False) ** 2
    V, k = np.cumsum(squares[::-1])[::-1][:4] / (n * p), np.arange(4)
    share, C2 = (n + p) / (n * p), min(n, p)
    expected = [np.log(V) + k * penalty for penalty in (-share * np.log(share), share * np.log(C2), np.log(C2) / C2)]
    assert_allclose(DynamicFactor.criteria(y, 3).T, expected, atol=1e-4)


def test_plots_and_diagnostics_of_many_series_are_readable():
    fit, y, _ = wide()
    assert [ax.get_ylabel() for ax in fit.plot().axes] == ["factor_1", "factor_2", "factor_3"]
    assert [ax.get_ylabel() for ax in fit.plot(series=["x7", 2]).axes] == ["x7", "x2"]
    report = fit.diagnostics()
    for figure in ssm.plots.forecast(fit.forecast(3), y), ssm.plots.cusum(report):
        assert len(figure.axes) == 6
        assert "6 of 60 series" in figure.axes[0].get_title("left")
    assert len(repr(report).splitlines()) < 15
    assert np.nanstd(report.innovations) == pytest.approx(1, abs=0.02)


def test_news_adds_up():
    fit, y = mixed()
    news = fit.model.fit(y[:-2], fixed=fit.params).news(y, series="x8", at=y.index[-1])
    assert news.forecasts["updated"].item() == pytest.approx(fit.smooth().signal.mean["x8"].iloc[-1])


def test_the_system_finds_its_series_in_the_parameters_and_can_be_saved(tmp_path):
    for fit, y, *_ in mixed(), wide():
        for params in fit.params, fit.matrices:
            assert fit.model.system(params).loglik(y) == pytest.approx(fit.loglik)
        fit.system.online().save(tmp_path / "live.ssm")
        assert ssm.load(tmp_path / "live.ssm").update(y[:5]).loglik == pytest.approx(fit.system.loglik(y[:5]))


def test_a_saved_fit_is_the_original(tmp_path):
    for fit in mixed()[0], wide()[0]:
        fit.save(tmp_path / "fit.ssm")
        loaded = ssm.load(tmp_path / "fit.ssm")
        assert (tmp_path / "fit.ssm").stat().st_size < 60_000
        assert loaded.forecast(4).obs.to_frame().equals(fit.forecast(4).obs.to_frame())
        assert DynamicFactor.explained(loaded).equals(DynamicFactor.explained(fit))


@pytest.mark.parametrize(
    ("name", "made"), [("v1_factors_fit", mixed), ("v1_many_factors_fit", wide), ("v1_factors", wide)]
)
def test_version_1_files(name, made):
    loaded, (fit, y, *_) = ssm.load(FIXTURES / f"{name}.ssm"), made()
    assert loaded.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert_allclose(loaded.forecast(3).obs.mean / y.std(), fit.system.forecast(y, 3).obs.mean / y.std(), atol=1e-3)


def test_the_command(tmp_path, capsys):
    fit, y = mixed()
    y.to_csv(path := tmp_path / "y.csv", index_label="month")
    flags = (
        "--model factor --factor-order 1 --error-order 1 --block a=x4,x3,x5 --block b=x0,x1,x2,x6 --quarterly x8:flow"
    )
    assert main(["forecast", str(path), *flags.split(), "--steps", "2", "--format", "json"]) == 0
    out = json.loads(capsys.readouterr().out)
    assert out["loglik"] == pytest.approx(fit.loglik, abs=1e-5)
    assert out["table"][1]["x8"] == pytest.approx(fit.forecast(2).obs.mean["x8"].iloc[1], rel=1e-3)


@pytest.mark.parametrize("labels", ["periods", "starts", "ends", "cut"])
def test_monthly_and_quarterly_tables_are_combined(labels):
    _, y = mixed()
    monthly, quarterly = y.drop(columns="x8"), y["x8"].dropna()
    if labels != "cut":
        quarterly = quarterly.set_axis(quarterly.index.asfreq("Q"))
    if labels in ("starts", "ends"):
        monthly, quarterly = (table.to_timestamp(how=labels[0]) for table in (monthly, quarterly))
    pd.testing.assert_frame_equal(DynamicFactor.combine(monthly, quarterly), y)


def test_annual_series_among_quarterly_ones():
    y = oracle.simulate(160, 5, 1, seed=10)[0].set_axis(pd.period_range("1980Q1", periods=160, freq="Q"))
    annual = y["x4"].groupby(y.index.asfreq("Y")).sum()
    table = DynamicFactor.combine(y.drop(columns="x4"), annual)
    fit = DynamicFactor(1, 1, quarterly={"x4": "sum"}, period=4).fit(table)
    at_the_top(fit, table)
    whole, name = DynamicFactor(1, 1).fit(y), "loading[x4,factor_1]"
    assert fit.params[name] == pytest.approx(whole.params[name], abs=2 * fit.stderr[name])


def test_misplaced_quarterly_values_are_noticed():
    y = oracle.simulate(120, 5, 1, seed=11, quarterly=1)[0]
    with pytest.warns(ssm.SSMWarning, match="x4 has a value only every 3 rows"):
        DynamicFactor(1, 1).fit(y)
    DynamicFactor(1, 1, quarterly={"x4": "stock"}).fit(y)
    model, early = DynamicFactor(1, 1, quarterly="x4"), y.assign(x4=y["x4"].shift(-2))
    with pytest.warns(ssm.SSMWarning, match="x4 are in January"):
        model.fit(early)
    assert model.fit(DynamicFactor.combine(early.drop(columns="x4"), early["x4"])).loglik == model.fit(y).loglik


@pytest.mark.parametrize("q", [0, 1])
def test_a_heywood_case_is_named(q):
    """The first series is more like the others than a common factor allows."""
    y = oracle.simulate(150, 4, 1, seed=12)[0]
    y["x0"] = (y / y.std() * np.sign(y.corr()["x1"])).iloc[:, 1:].sum(axis=1) + 0.1 * np.sin(np.arange(150) ** 2)
    with pytest.warns(ssm.SSMWarning) as caught:
        fit = DynamicFactor(1, 1, q).fit(y)
    assert "x0 has variance zero (a Heywood case)" in str(caught[0].message)
    assert fit.converged
    assert fit.at_bound == ("var_error[x0]",)
    assert fit.loglik == pytest.approx(fit.system.loglik(y), abs=1e-5)
    assert fit.model.fit(y, fixed={"var_error[x0]": 0.1}).loglik < fit.loglik


def changed(**columns):
    return plain()[1].assign(**columns)


MONTHS = pd.Series(1.0, pd.period_range("2000-01", periods=24, freq="M"), name="m")
WEEKS = pd.Series(1.0, pd.date_range("2000-01-02", periods=90, freq="W"), name="w")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DynamicFactor().fit(changed(x2=0.1)), "constant in x2"),
        (lambda: DynamicFactor().fit(changed(x2=np.nan)), "no values of x2"),
        (lambda: DynamicFactor().fit(changed(x2=lambda y: y.x2[:2])), "too few values of x2"),
        (lambda: DynamicFactor().fit(changed(x2=lambda y: 3 - 2 * y.x5)), "x2 and x5 are the same series"),
        (lambda: DynamicFactor().fit(changed(x2=lambda y: y.x5[:-7])), "x2 and x5 are the same series"),
        (lambda: DynamicFactor(2).fit(changed(x2=lambda y: y.x0 + y.x1)), "no maximum, as some of x0, x1, x2"),
        (lambda: DynamicFactor().fit(changed().rename(columns={"x1": "x0"})), "more than one column named x0"),
        (lambda: DynamicFactor(7).fit(changed()), "7 factors and y has 6 series"),
        (lambda: DynamicFactor().fit(changed()[:6]), "y has 6 times"),
        (lambda: DynamicFactor().fit(changed(), np.arange(150)), "exog was given"),
        (lambda: DynamicFactor().fit([changed(), changed()]), "combine"),
        (lambda: DynamicFactor(quarterly="x1").fit(changed()), "1 row apart, which period=3 does not divide"),
        (lambda: DynamicFactor(quarterly="GDP").fit(changed()), "'GDP', which is no column"),
        (lambda: DynamicFactor(quarterly={"x1": "level"}), "'flow', 'stock', 'sum'"),
        (lambda: DynamicFactor(0), "factors is 0"),
        (lambda: DynamicFactor(0, blocks={"a": ["x0", "x1"]}).fit(changed()), "x2, x3, x4, x5: in no block"),
        (lambda: DynamicFactor(blocks={"a": ["x0"]}, block_factors=2), "2 factors and 1 series"),
        (lambda: DynamicFactor(blocks={"a": ["x0", 0]}).fit(changed()), "each series once"),
        (lambda: DynamicFactor(blocks=["x0"]), "expected a mapping"),
        (lambda: DynamicFactor().fit(changed(), fixed={"ar_1": 1.0, "ar_2": 0.5}), "stationary"),
        (lambda: DynamicFactor(1, 1, 1).fit(changed(), fixed={"error_ar_1[x0]": 1.0}), "unit circle"),
        (lambda: DynamicFactor.combine(WEEKS, MONTHS), "W-SUN of monthly does not divide"),
        (lambda: DynamicFactor.combine(MONTHS, MONTHS.rename("q")), "does not divide"),
        (lambda: DynamicFactor.combine(MONTHS, np.ones(8)), "not labelled by time"),
        (lambda: DynamicFactor.criteria(changed(), 6), "most is 6"),
        (lambda: DynamicFactor.explained(ssm.ARIMA((0, 0, 0)).fit(changed()["x0"])), "a fit of DynamicFactor"),
    ],
)
def test_bad_input_has_its_cause_named(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()
