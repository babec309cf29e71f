"""Arithmetic: tall blocks, pairs of matrices, small dense equations, and threads."""
