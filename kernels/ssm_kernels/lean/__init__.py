"""A shorter way through Numba's compiler, for code that allocates nothing. It gives the same answers as Numba's own.

All that reaches into the compiler is here, and `compile.py` uses it only with the versions it has been tested on.
"""
