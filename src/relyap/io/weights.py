"""Load the weights of a Riccati equation, in the forms that files give them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from relyap.io import ports
from relyap.io.entries import check_size
from relyap.io.naming import Naming
from relyap.system import System

WEIGHTS = "QRS"


def named(
    naming: Naming, system: System, terms: str, say: Callable[[str], object]
) -> tuple[System, dict[str, Any]]:
    """Return the weights that the user named, and the system whose `terms` they weight.

    ``Q`` and ``R`` may be a number or a diagonal. A ``Q`` of the states replaces the first term.
    """
    n = system.A.shape[0]
    widths = {"B": np.shape(system.B)[1:], "C": np.shape(system.C)[:1]}
    weights = {}
    for role, term in zip(WEIGHTS, terms + terms[1:], strict=False):
        name = naming.names.get(role)
        if name is None or naming.found[name].empty:
            continue
        W = naming.found[name].values(name)
        W = _cross(_dense(name, W), (naming.size, n)) if role == "S" else _square(W, *widths[term])
        of_states = W.shape in ((n, n), (naming.size,) * 2) and W.shape != widths[term] * 2
        if role == "Q" and of_states:
            # Only the states that it touches, so that a sparse Q gives an equation of low rank.
            W = sp.csr_array(W)
            rows = np.union1d(*W.nonzero()) if W.nnz else np.zeros(1, int)
            columns = ports.unit_columns(name, rows + 1, n)
            system = replace(system, B=columns) if term == "B" else replace(system, C=columns.T)
            W = W[rows][:, rows]
            say(f"{naming.found[name].label(name)} weights the states, so {term} is not used.")
        weights[role] = _dense(name, W)
    return system, weights


def _dense(name: str, W: Any) -> Any:
    check_size(name, W.shape)
    return W.toarray() if sp.issparse(W) else W


def _square(W: Any, size: int = 1) -> Any:
    if sum(length > 1 for length in W.shape) > 1:
        return W
    diagonal = np.ravel(W.toarray() if sp.issparse(W) else W)
    return sp.diags_array(np.repeat(diagonal, size) if diagonal.size == 1 else diagonal)


def _cross(S: Any, sizes: tuple[int, int]) -> Any:
    """Return `S` with a row for each state; multipliers and velocities that it omits get zeros."""
    S = S.reshape(-1, 1) if S.ndim < 2 else S
    if S.ndim == 2 and len(S) not in sizes and S.shape[1] in sizes:
        S = S.conj().T
    return np.pad(S, ((0, sizes[1] - len(S)), (0, 0))) if S.ndim == 2 and len(S) in sizes else S
