"""The Kalman engine: sets up the kernels, and brings their output back to the user's basis."""
