"""Paths of the future; and its volatility, value at risk and expected shortfall.

`sources` turns the end of the data into outlooks: one if the engine is exact, and otherwise one for each particle
filter or each draw of the parameters. `measures` reads the figures from their even mixture, and `paths`
draws from it.
"""
