"""Frequencies that resolve a rational function on a band: for integrals, and for its peak."""

from collections.abc import Callable, Sequence

import numpy as np

from relyap.linalg.blocks import EPS, Array

# A panel reaches at most this part of the way from its middle to the nearest pole.
_REACH = 0.7
# No panel is narrower than this part of its frequency, or is halved more often than this.
_NARROWEST, _MOST_HALVINGS = 1e3 * EPS, 200
# The local maxima above this part of the largest, but at most so many, are looked at closely.
_RIVAL, _MOST_RIVALS = 0.8, 30
# Each look has so many points, and there are so many looks.
_ZOOM_POINTS, _ZOOMS = 7, 3


def panels(given: Sequence[float] | Array, poles: Array) -> Array:
    """Halve the panels between `given` edges until each is short beside its distance from poles."""
    edges = [np.asarray(given, float)]
    left, right = edges[0][:-1], edges[0][1:]
    for _ in range(_MOST_HALVINGS):
        middle, radius = (left + right) / 2, (right - left) / 2
        distance = np.abs(1j * middle[:, None] - poles).min(axis=1, initial=np.inf)
        long = (radius > _REACH * distance) & (radius > _NARROWEST * middle)
        if not long.any():
            break
        edges.append(middle[long])
        left, right = np.append(left[long], middle[long]), np.append(middle[long], right[long])
    return np.unique(np.concatenate(edges))


def gauss(edges: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss's rule with `count` nodes on each panel."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    radii = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + radii * (1 + nodes)).ravel(), (radii * weights).ravel()


def grid(edges: Array, count: int) -> Array:
    """Return the edges, with each panel divided into `count` equal parts."""
    inner = np.linspace(edges[:-1], edges[1:], count, endpoint=False, axis=1)
    return np.append(inner, edges[-1])


def peak(function: Callable[[Array], Array], omegas: Array) -> tuple[float, float]:
    """Return the place and the value of the maximum of a function that `omegas` resolve."""
    values = function(omegas)
    padded = np.pad(values, 1)
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    tops = tops[np.argsort(-values[tops])][:_MOST_RIVALS]
    tops = tops[values[tops] >= _RIVAL * values.max()]
    if not tops.size:
        return float(omegas[0]), np.inf
    best = float(values[tops[0]]), float(omegas[tops[0]])
    left, right = omegas[np.maximum(tops - 1, 0)], omegas[np.minimum(tops + 1, len(omegas) - 1)]
    for _ in range(_ZOOMS):
        points = np.linspace(left, right, _ZOOM_POINTS, axis=1)
        values = function(points.ravel()).reshape(points.shape)
        best = max(best, (float(values.max()), float(points.flat[values.argmax()])))
        centre, step = points[np.arange(len(tops)), values.argmax(axis=1)], np.diff(points)[:, 0]
        left, right = np.maximum(centre - step, left), np.minimum(centre + step, right)
    return best[::-1]
