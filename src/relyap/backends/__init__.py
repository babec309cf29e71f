"""Solvers for the shifted systems ``(A + shift E) x = b``.

Only `base` is free of Numba. The rest is imported when a solver is built, so that importing the
library and solving small equations never wait for it.
"""
