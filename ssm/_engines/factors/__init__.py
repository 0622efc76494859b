"""The factor engine: exact inference in a dynamic factor model, in time and memory linear in the number of series.

Given the factors the series are independent, and an observed value tells its own error. So the only `unknowns` are the
factors and the errors that gaps hide. Quasi-differencing makes an autoregressive error white, and the values of one
time then collapse into a single small quadratic form in the factors (Jungbacker, Koopman and van der Wel 2011).

The `posterior` of the unknowns has a sparse precision matrix. Its Cholesky factor does the work of a Kalman filter
whose state holds only the errors that are needed at each time, and its inverse that of the smoother. The expected
squares and products that follow give both the score and the EM step.

`filter` goes forward one time after another, for forecasts and live data. `results` labels the output of both.
`influence` gives what diagnostics and news need.
"""
