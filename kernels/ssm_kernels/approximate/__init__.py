"""The extended and unscented Kalman filters and smoothers, in square-root form."""
