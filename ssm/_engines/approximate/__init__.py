"""Gaussian approximations to a nonlinear system whose y is normal about a function of the state.

Both filters keep the state normal, so each step needs only the mean and variance of a function of a normal vector.
The extended filter ("ekf") takes them from the function's tangent at the mean. The unscented filter ("ukf") takes them
from its values at a few points around the mean, which also catches its curvature. Shocks are inputs like the states, so
they may enter in any way. With a linear system both are the Kalman filter.

Variances are carried as square roots and changed by reflections, so rounding cannot make one negative.
"""

METHODS = {"ukf": "unscented", "ekf": "extended"}
