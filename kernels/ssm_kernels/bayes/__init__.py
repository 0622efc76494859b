"""Markov chain Monte Carlo: backward sampling, and the samplers whose whole loop is compiled."""
