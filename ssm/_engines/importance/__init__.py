"""Importance sampling for a linear system with a family (Durbin and Koopman, chapters 10 and 11).

Each log density is replaced by a quadratic in the signal, which makes a Gaussian system that the Kalman engine can
smooth and draw from. A drawn path is weighed by the ratio of the true densities to the quadratic ones. The likelihood
is that of the Gaussian system times the mean weight, and any moment given the data is a weighted mean. One weight
covers a whole path, so the weights spread as the series grows.

`approximation` finds the quadratics, `sampler` draws and weighs, and `weights` judges the result with the help of
`expansion` and `coverage`. `windows` weighs stretches of time apart, where whole paths would need too many draws.
"""
