"""Kinds of parameter that are matrices: free ones, covariance matrices and the lags of a stationary VAR.

Everything that estimates works on a flat mapping from names to numbers. So a matrix is a list of parameters, one for
each free entry, named `name[row,column]`; a way from those to an array and back; and, if it has a constraint,
coordinates in which a search cannot leave it.
"""
