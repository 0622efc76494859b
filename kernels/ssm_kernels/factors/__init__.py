"""Dynamic factor models: the sparse precision matrix of all that is not observed."""
