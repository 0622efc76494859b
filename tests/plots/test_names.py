"""A name with dollar signs is text, in every plot."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import cbook
from matplotlib.text import Text

import ssm
from ssm import plots


def figures(name):
    rng, index = np.random.default_rng(0), pd.RangeIndex(40, name=name)
    y, x = (pd.Series(rng.normal(size=40).cumsum() + rng.normal(size=40), index, name=name) for _ in range(2))
    fit = ssm.Structural(ssm.Level(), ssm.Regression(stochastic=True)).fit(y, x, fixed={f"var_{name}": 0.01})
    system = ssm.StateSpace(Z=1, T=0.9, Q=1, H=4, state_names=[name])
    run = ssm.particle_filter(system, y, 2000, paths=True, seed=1)
    model = ssm.Model(lambda p: ssm.StateSpace(Z=1, T=1, Q=1, H=p[name]), [ssm.Parameter(name, lower=0)])
    yield from (fit.plot(), plots.components(fit), plots.path(fit.smooth().signal), plots.compare({name: y}))
    yield from (plots.residuals(fit), plots.auxiliary(fit), plots.cusum(fit), plots.forecast(system.forecast(y, 2), y))
    yield from (plots.ess(run, label=name), plots.particle_paths(run), model.sample(y, chains=1, seed=1).plot())


@pytest.mark.parametrize("name", ["US$ per C$", "$x_{$"])
def test_no_name_is_read_as_mathematics(name):
    for figure in figures(name):
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert any(name in text.replace(r"\$", "$") for text in texts)
        assert not any(map(cbook.is_math_text, texts))
        plt.close(figure)


def test_a_label_written_as_mathematics_stays_so():
    ax = plots.compare({r"$\hat\mu_t$": np.arange(3.0)}, ylabel="$y_t$").axes[0]
    assert (ax.get_legend().get_texts()[0].get_text(), ax.get_ylabel()) == (r"$\hat\mu_t$", "$y_t$")
    plt.close("all")
