"""Compiled loops over plain arrays. They hold no policy."""
