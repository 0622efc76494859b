"""Regime switching: linear Gaussian systems, of which a hidden Markov chain picks one at each time.

Given the regimes, the Kalman filter is exact; but there are k^n paths of them. Kim's filter keeps one normal
distribution for each history of the last few regimes, and merges those that differ only earlier. An autoregression
whose lags are observed forgets the earlier regimes anyway, so for it this is Hamilton's filter, and exact.

The probabilities of the histories come from the recursions of `ssm_kernels.finite.chain`.
"""
