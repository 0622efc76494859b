"""Status codes that kernels return."""

OK = 0
IMPOSSIBLE = 1  # An observation has zero density.
OVERFLOW = 2  # A value left the range of float64.
UNIDENTIFIED = 3  # The data does not determine a diffuse state.
UNDEFINED = 4  # A function of the user's gave NaN or infinity.
