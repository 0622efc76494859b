"""Maximum likelihood: parameters, the search, standard errors and the `Fit`."""
