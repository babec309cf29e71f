"""Strategies that choose the next shift α, in the left half-plane, for ``A + α E``."""
