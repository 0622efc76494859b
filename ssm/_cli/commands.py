"""What each command does."""

from argparse import Namespace

import numpy as np

import ssm


def fit(options: Namespace) -> None:
    y = ssm.read_series(options.file, options.column)
    y = 100 * np.log(y).diff().iloc[1:]
    y -= y.mean()
    result = ssm.StochasticVolatility("t" if options.model == "sv-t" else "normal").fit(y, seed=options.seed)
    print(result.summary())
    print(ssm.particle_filter(result.system, y, options.particles, seed=options.seed, progress=True).loglik)
    result.plot().savefig(options.plot, dpi=130)
