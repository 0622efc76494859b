"""Maximum likelihood by the EM algorithm (Dempster, Laird and Rubin 1977; Shumway and Stoffer 1982).

The E-step smooths the states at the present parameters. The M-step maximises the expected log density of the states and
the data together, and that cannot lower the likelihood. `method` leads the search, `ascent` repeats and accelerates a
step, and `general` has the step for any Gaussian model. A model may bring a faster step of its own.
"""
