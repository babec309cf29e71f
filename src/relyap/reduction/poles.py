"""Look for an unstable pole, which the Gramians miss if inputs and outputs barely see it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from relyap.linalg.blocks import EPS, Array
from relyap.linalg.pair import MatrixPair
from relyap.pencils.stability import MOST_MODES, Stability, from_schur_form
from relyap.pencils.updated import Updated
from relyap.solving import probing
from relyap.solving.frame import Frame

# An output that cancels to this part of its terms does not see a mode.
_UNSEEN = 1e3 * EPS


def stability_of(frame: Frame, B: Array, C: Array) -> Stability:
    """Test the response's poles. A mode that the outputs do not see at all is none of them."""
    pencil, options = frame.pencil, frame.options
    if frame.dense:
        return from_schur_form(pencil, frame.form)
    rows = _between(frame.pair, B, C)
    if not rows.any():
        return Stability(None, True, np.zeros(0))
    given = None if isinstance(options.shifts, str) else options.given_shifts()
    for draw in range(MOST_MODES):
        test = probing.examine(pencil, draw, rows, given)
        if test.mode is None or not test.mode.hidden_from(C, _UNSEEN):
            break
        # Move it out of the way, which leaves the others in place.
        V = test.mode.basis
        distance = 2 * abs(test.mode.value) + frame.pencil.largest
        pencil = Updated(pencil, distance * pencil.mass(V), V.T)
    return test


def _between(pair: MatrixPair, B: Array, C: Array) -> Array:
    """Return which equations belong to a decoupled block with both an input and an output."""
    if not pair.assembled:
        return np.ones(pair.n, bool)
    links = abs(pair.A) + (sp.eye_array(pair.n) if pair.E is None else abs(pair.E))
    graph = sp.block_array([[None, links], [sp.csr_array(links.shape), None]])
    equations, states = np.split(connected_components(graph, directed=False)[1], 2)
    return np.isin(equations, np.intersect1d(equations[B.any(axis=1)], states[C.any(axis=0)]))
