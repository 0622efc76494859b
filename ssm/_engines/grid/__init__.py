"""Filtering and smoothing of one state by numerical integration (Kitagawa 1987), with any density of the data.

Two schemes do the integrals. `even` puts the state on evenly spaced points, where it is a finite Markov chain. That is
quick, and serves unless the shocks are tiny, a density is sharp or has a kink, or the data pulls the state far into a
tail. `moving` holds each time's log density on panels of its own, and serves then too.

Each comes at levels of effort, with a wider reach and finer points at each. `ladder` asks its question of one level
after another until two in a row agree. Their difference is the estimate of the error, and is mostly the coarser one's.
"""
