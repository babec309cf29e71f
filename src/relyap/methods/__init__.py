"""The outer methods. Each iterative one is an endless generator; the driver stops it."""
