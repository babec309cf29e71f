"""Our own compiled solvers. Nothing else imports Numba."""
