"""Name what a file holds that is not used, but may change the answer."""

import re
from collections.abc import Iterator
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from relyap.errors import InputError
from relyap.io.entries import blaming
from relyap.io.naming import LETTERS, LIKE_MASS, Naming
from relyap.system import System

_SAMPLE_TIME = (
    r"t_?s|dt|delta_?t|t_?sampl?e?|time[_ -]?step|"
    r"sampl(e|ing)[_ -]?(time|period|interval|rate|frequency)|(is_?)?discrete"
)
_CONSTRAINT = r"g|j|a12|a21|div|grad|constraints?"
# Square matrices with a known other meaning: inputs and outputs, a stiffness, weights, and
# Gramians, solutions and their factors.
_NOT_MASS = r"[abcdkpqrsxz]\d*"
_LONGEST_NUMBER = 64


def of_system(naming: Naming, system: System) -> Iterator[str]:
    """Yield a warning for each entry that may belong to the system.

    Raises:
        InputError: There is an ``E`` that cannot be read.
    """
    n, doubts = system.A.shape[0], dict(_unassigned(naming, system))
    if system.E is None and naming.given["E"] is None:
        for name in naming.unused():
            if _may_be_mass(naming, name, n) and not _equals(naming, name, sp.eye_array(n)):
                doubts.setdefault(name, f"It may be a mass matrix. {_how('E')}")
    for name in _called(naming, _CONSTRAINT):
        shape = naming.found[name].shape or ()
        if len(shape) == 2 and 0 < min(shape) < max(shape) == n:
            doubts[name] = "If it is a constraint, the result is that of the system without it."
    for name in _called(naming, _SAMPLE_TIME):
        entry = naming.found[name]
        unknown = entry.shape is None and entry.form != "group"
        if (entry.scalar or unknown) and not _equals(naming, name, 0.0):
            doubts[name] = "If it is a sample time, note that the system is read as continuous."
    return (_warning(naming, name, doubt) for name, doubt in doubts.items())


def of_equation(naming: Naming, system: System, riccati: bool, trans: bool) -> Iterator[str]:
    """Yield a warning for each entry that may belong to this Lyapunov or Riccati equation."""
    F, G = (system.C, system.B) if trans else (system.B, system.C)
    if F is None or (riccati and G is None):
        return
    F, n = F.T if trans else F, system.A.shape[0]  # The constant term is F Fᵀ.
    r = F.shape[1]
    # For each weight, the shapes that it can have and the value that is used.
    weights: dict[str, dict[tuple[int, ...], Any]] = {"q": {(n, n): None} | _identities(r)}
    if riccati:
        k = G.shape[1] if trans else len(G)
        weights |= {"r": _identities(k), "s|n": {(n, k): 0.0, (k, n): 0.0}}
        weights["s|n"] |= {(n,): 0.0} if k == 1 else {}
        if system.D is not None and system.D.any():
            doubt = "The Riccati equation is that of the system without its feed-through."
            yield _warning(naming, naming.names["D"], doubt)
    weights["q"] = dict.fromkeys([(n,), (n, 1), (1, n)]) | weights["q"]
    for letters, shapes in weights.items():
        for name in _called(naming, letters):
            entry = naming.found[name]
            if entry.shape is None:
                doubtful = entry.form not in ("text", "group") and name.upper() in naming.stems(
                    name
                )
            else:
                used = shapes.get(entry.shape, 0.0)
                doubtful = entry.shape in shapes and (
                    used is None or not _equals(naming, name, used)
                )
            if doubtful:
                yield _warning(naming, name, "If it is a weight, note that the equation has none.")


def _identities(k: int) -> dict[tuple[int, ...], Any]:
    """Return the identity weight as a matrix, as its diagonal and as a number."""
    return dict.fromkeys([(), (1,), (1, 1), (k,), (k, 1), (1, k)], 1.0) | {(k, k): sp.eye_array(k)}


def _unassigned(naming: Naming, system: System) -> Iterator[tuple[str, str]]:
    """Yield the entries that are named for a role which they did not get."""
    for role, letters in LETTERS.items():
        vacant = getattr(system, role) is None
        for name in naming.candidates(letters) if naming.given[role] is None else ():
            entry, is_E = naming.found[name], role == "E" and "E" in naming.stems(name)
            if vacant and role == "E" and entry.problem and (is_E or entry.form == "link"):
                if entry.form != "text":
                    with blaming(entry.source):
                        raise InputError(f"{entry.problem}. {_how(role)}")
            if entry.scalar and entry.form != "text":  # A coefficient, such as c or m.
                doubtful = vacant and is_E and not _equals(naming, name, 1.0)
            elif vacant:
                doubtful = True
            else:
                doubtful = entry.form != "text" and (entry.shape or role in naming.stems(name))
                doubtful = doubtful and not naming.of_another_system(name)
            if doubtful:
                yield name, f"It may be {role}. {_how(role)}"


def _may_be_mass(naming: Naming, name: str, n: int) -> bool:
    entry, stems = naming.found[name], naming.stems(name)
    if entry.form == "text" or entry.scalar or naming.of_another_system(name):
        return False
    named = any(LIKE_MASS.fullmatch(stem) for stem in stems)
    if entry.shape is None:
        return entry.form == "link" or (named and (entry.form != "group" or "mass" in name.lower()))
    if named:  # Also as its diagonal, or as one of a stack.
        return prod(entry.shape) == n or entry.shape.count(n) >= 2
    known = any(re.fullmatch(_NOT_MASS, stem, re.IGNORECASE) for stem in stems)
    return entry.shape == (n, n) and not known


def _called(naming: Naming, pattern: str) -> list[str]:
    return [
        name
        for name in naming.unused()
        if any(re.fullmatch(pattern, stem, re.IGNORECASE) for stem in naming.stems(name))
    ]


def _equals(naming: Naming, name: str, expected: Any) -> bool:
    """Whether the entry is known to be this sparse matrix, or to hold nothing but this number."""
    entry = naming.found[name]
    with suppress(InputError):
        values = entry.values(name)
        if sp.issparse(expected):
            return values.shape == expected.shape and not (sp.csr_array(values) != expected).nnz
        return bool(np.all((values.toarray() if sp.issparse(values) else values) == expected))
    with suppress(OSError, ValueError):  # A number may have a text file to itself.
        if not entry.variable and entry.source.stat().st_size < _LONGEST_NUMBER:
            number = float(entry.source.read_text("utf-8-sig")) if entry.source.is_file() else None
            return not sp.issparse(expected) and number == expected
    return False


def _how(role: str) -> str:
    return (
        f'{role}=NAME names it, and {role}="" says that there is none '
        f"(on the command line: --{role})."
    )


def _warning(naming: Naming, name: str, doubt: str) -> str:
    entry = naming.found[name]
    alias = f", saved as {entry.variable}" if not name.endswith(entry.variable) else ""
    problem = f": {entry.problem}" if entry.problem else ""
    return f"{naming.path} holds {entry.label(name)}{alias}, which is not used{problem}. {doubt}"
