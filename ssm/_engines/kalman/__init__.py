"""The Kalman engine: exact inference in a linear Gaussian system (Durbin and Koopman, chapters 4 to 6).

The filter carries the mean a_t and the variance P_t of the state given the past. Each observed value moves the mean
by the gain times its innovation v_t, and the normal densities of the innovations multiply to the likelihood. The
smoother then runs backwards, summing later innovations into r_t with variance N_t, from which the states and the
disturbances given all the data follow. A diffuse state is the unknown coefficient of a regression, solved as the data
arrives. A draw given the data is the smoothed mean plus a simulated smoothing error.

`engine` picks the `scalar` or the `general` path and works on bare arrays; `labelled` makes results of them.
Where the states' covariances would be large, it takes the `lean` way, which makes them only if they are read.
"""
