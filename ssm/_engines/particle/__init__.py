"""Particle filters, for any system (Durbin and Koopman, chapter 12).

A swarm of weighted draws stands for the state given the data so far. At each time every particle moves by the
transition and is weighed by the density of the new observation. The mean weight estimates that time's likelihood, and
the product over times is unbiased. Resampling replaces light particles by copies of heavy ones, so that the weights
do not spread without limit. A twisted filter moves its particles by the importance density, which knows the later data.
A guided filter moves them given the new observation alone, so they still stand for the filtered state.
Sequential quasi-Monte Carlo keeps the particles in order, and spreads their parents and shocks evenly, not at random.

`stages` turns a system into what particles follow, and `run` drives the kernel on threads.
"""
