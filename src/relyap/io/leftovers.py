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
from relyap.io.naming import DAMPING, LIKE_MASS, Naming
from relyap.solving.spread import shape_of
from relyap.system import System

_CONSTRAINT = r"g|j|a12|a21|div|grad|constraints?"
_PORT = r"[bc]\d*"
_FEW_PORTS = 20  # A narrower matrix is likelier to be a further set of inputs or outputs.
# Square matrices with a known other meaning: inputs and outputs, a stiffness, weights, and
# Gramians, solutions and their factors.
_NOT_MASS = r"[adkpqrsxz]\d*|[bc]\d+"
_NOT_DAMPING = r"[pqrsxz]\d*"
_WEIGHTS = {"Q": r"q[nxy]?(_.*)?", "R": r"r[nu]?(_.*)?", "S": r"(s|nn?)(_.*)?"}
_CONTAINERS = ("group", "object", "other")


def of_system(naming: Naming, system: System) -> Iterator[str]:
    """Yield a warning for each entry that may belong to the system.

    Raises:
        InputError: There is an ``E`` that cannot be read.
    """
    n = naming.size
    doubts = {
        name: f"It may be {role}. {_how(role)}"
        for role, letters in naming.letters.items()
        if naming.given[role] is None
        for name in naming.candidates(letters)
        if _rivals_role(naming, name, role, _vacant(naming, role))
    }
    if naming.second_order:
        for name in naming.unused() if naming.given["damping"] is None else []:
            if _may_be_damping(naming, name) and not _equals(naming, name, sp.eye_array(n)):
                doubts[name] = f"It may be a damping. {_how('damping')}"
    elif system.E is None and naming.given["E"] is None:
        _require_readable_mass(naming)
        for name in naming.unused():
            if _may_be_mass(naming, name, n) and not _equals(naming, name, sp.eye_array(n)):
                doubts.setdefault(name, f"It may be a mass matrix. {_how('E')}")
    for name in _unused_constraints(naming):
        doubts[name] = (
            "If it is a constraint, the result is that of the system without it. "
            + _how("constraint", _shortest(naming, name))
        )
    return (unused_warning(naming, name, doubt) for name, doubt in doubts.items())


def constraints(naming: Naming) -> list[str]:
    """Return the shortest names of the unused entries that look like one."""
    return [_shortest(naming, name) for name in _unused_constraints(naming)]


def _unused_constraints(naming: Naming) -> list[str]:
    unused = naming.unused() if naming.given["constraint"] != "" else []
    return [
        n for n in unused if _may_be_constraint(naming, n) and not _repeats_constraint(naming, n)
    ]


def of_slices(naming: Naming, system: System, terms: str) -> list[str]:
    """Return the warnings for a system on ranks, none of which can load a large entry whole."""
    doubts = {
        name: "Flags such as --E give it a role."
        for name in naming.unused()
        if (entry := naming.found[name]).form == "matrix"
        and naming.size in (entry.shape or (naming.size,))
    }
    doubts |= _weights(naming, system, terms) if terms else {}
    return [unused_warning(naming, name, doubt) for name, doubt in doubts.items()]


def of_equation(naming: Naming, system: System, terms: str) -> Iterator[str]:
    """Yield a warning for each entry that may be a weight of the matrices with these letters."""
    return (unused_warning(naming, *each) for each in _weights(naming, system, terms))


def _weights(naming: Naming, system: System, terms: str) -> Iterator[tuple[str, str]]:
    # The constant term is F Fᵀ, and the quadratic one has G Gᵀ in its middle.
    tall = {"B": system.B, "C": None if system.C is None else system.C.T}
    F, G = tall[terms[0]], tall.get(terms[1:])
    if F is None:
        return
    n, r = shape_of(system.A)[0], F.shape[1]
    # The shapes that each weight can have, and the value that would change nothing.
    whole = {(n, n): sp.csr_array(F @ F.T) if r == n == len(F) else None}
    weights = {"Q": dict.fromkeys(_identities(n)) | _identities(r) | whole}
    if G is not None:
        k = G.shape[1]
        weights["R"] = _identities(k)
        weights["S"] = dict.fromkeys([(n, k), (k, n), (n,) if k == 1 else (n, k)], 0.0)
        if system.D is not None and system.D.any():
            doubt = "The Riccati equation is that of the system without its feed-through."
            yield naming.names["D"], doubt
    for role, neutral in weights.items():
        for name in naming.called(_WEIGHTS[role]) if naming.given[role] is None else []:
            shape = naming.found[name].shape
            fits = shape in neutral and not _equals(naming, name, neutral[shape])
            if fits or _unknown(naming, name):
                doubt = "If it is a weight, the result is that of the equation without it."
                if G is not None:
                    flag = f"--{role} {_shortest(naming, name)}"
                    doubt += f' relyap solve uses it with {flag}, and --{role} "" leaves it out.'
                yield name, doubt


def _identities(k: int) -> dict[tuple[int, ...] | None, Any]:
    """Return the identity weight as a number, as its diagonal and as a matrix."""
    shapes = (), (1,), (1, 1), (k,), (k, 1), (1, k), (k, k)
    return {shape: sp.eye_array(k) if shape == (k, k) else 1.0 for shape in shapes}


def _unknown(naming: Naming, name: str) -> bool:
    """Whether `name` is a capital letter, and may hold a matrix that cannot be read."""
    entry = naming.found[name]
    capital = any(len(stem) == 1 and stem.isupper() for stem in naming.stems(name))
    return capital and entry.shape is None and entry.form not in ("text", "group")


def _vacant(naming: Naming, role: str) -> bool:
    return role not in naming.names or naming.found[naming.names[role]].empty


def _may_be_constraint(naming: Naming, name: str) -> bool:
    """Whether `name` is n×k or k×n, and is named like a constraint or is a wide sparse matrix."""
    entry, stems = naming.found[name], naming.stems(name)
    shape = entry.shape or ()
    fits = len(shape) == 2 and min(shape) < max(shape) == naming.size
    if any(re.fullmatch(_CONSTRAINT, stem, re.IGNORECASE) for stem in stems):
        return fits or _unknown(naming, name)
    port = any(re.fullmatch(_PORT, stem, re.IGNORECASE) for stem in stems)
    wide = fits and entry.sparse and min(shape) > _FEW_PORTS
    return wide and not port and not naming.of_another_system(name)


def _repeats_constraint(naming: Naming, name: str) -> bool:
    """Whether `name` is the transpose of the constraint that is used, as ``A21`` of ``A12``."""
    if _vacant(naming, "constraint"):
        return False
    G = sp.csr_array(naming.values("constraint"))
    return any(_equals(naming, name, sign * G.conj().T) for sign in (1, -1))


def _may_be_damping(naming: Naming, name: str) -> bool:
    entry = naming.found[name]
    if entry.form in ("text", "group") or entry.scalar or naming.of_another_system(name):
        return False
    if "" in (naming.given[role] for role in "BCDEM" if role in naming.stems(name)):
        return False
    known = any(re.fullmatch(_NOT_DAMPING, stem, re.IGNORECASE) for stem in naming.stems(name))
    named = DAMPING.fullmatch(name) and name not in naming.candidates(naming.letters["C"])
    return bool(named) or (entry.shape == (naming.size,) * 2 and not known)


def _rivals_role(naming: Naming, name: str, role: str, vacant: bool) -> bool:
    """Whether an entry that is named for `role`, but did not get it, may be the true one."""
    entry, capital = naming.found[name], role in naming.stems(name)
    if entry.form == "text":
        return vacant
    if entry.scalar:  # A coefficient such as c or m, or a multiple of the identity.
        return vacant and capital and role == "E" and not _equals(naming, name, 1.0)
    if role in "EM" and not vacant and entry.shape not in (naming.found[naming.lead].shape, None):
        return False  # The mass of a part.
    return vacant or ((capital or entry.shape is not None) and not naming.of_another_system(name))


def _require_readable_mass(naming: Naming) -> None:
    """Refuse what can hardly be other than a mass matrix, and cannot be read."""
    for name in naming.candidates(naming.letters["E"]):
        entry = naming.found[name]
        if entry.form == "link" or ("E" in naming.stems(name) and entry.form in _CONTAINERS):
            with blaming(entry.source):
                raise InputError(f"{entry.problem}. {_how('E')}")


def _may_be_mass(naming: Naming, name: str, n: int) -> bool:
    entry, stems = naming.found[name], naming.stems(name)
    if entry.form == "text" or entry.scalar or naming.of_another_system(name):
        return False
    named = any(LIKE_MASS.fullmatch(stem) for stem in stems)
    known = any(re.fullmatch(_NOT_MASS, stem, re.IGNORECASE) for stem in stems)
    if entry.shape is None:
        plain_group = entry.form == "group" and "mass" not in name.lower()
        return (named and not plain_group) or (entry.form == "link" and not known)
    if named:  # Also as its diagonal, or as one of a stack.
        return prod(entry.shape) == n or entry.shape.count(n) >= 2
    return entry.shape == (n, n) and not known


def _equals(naming: Naming, name: str, expected: Any) -> bool:
    """Whether the entry is known to be this sparse matrix, or to hold nothing but this number."""
    entry = naming.found[name]
    if expected is None:
        return False
    with suppress(InputError):
        values = entry.values(name)
        if sp.issparse(expected):
            return values.shape == expected.shape and not (sp.csr_array(values) != expected).nnz
        return bool(np.all((values.toarray() if sp.issparse(values) else values) == expected))
    return not sp.issparse(expected) and entry.number(name) == expected


def _shortest(naming: Naming, name: str) -> str:
    """Return the end of a long name, if that is enough to give it."""
    end = re.split(r"[._-]", name)[-1]
    alike = [
        other for other in naming.found if re.split(r"[._-]", other.lower())[-1] == end.lower()
    ]
    return end if alike == [name] else name


def _how(role: str, name: str = "NAME") -> str:
    return (
        f'{role}={name} names it, and {role}="" says that there is none '
        f"(on the command line: --{role} {name})."
    )


def unused_warning(naming: Naming, name: str, doubt: str) -> str:
    """Return the warning that the entry is not used, followed by `doubt`."""
    entry = naming.found[name]
    alias = f", saved as {entry.variable}" if not name.endswith(entry.variable) else ""
    problem = f": {entry.problem}" if entry.problem else ""
    return f"{naming.path} holds {entry.label(name)}{alias}, which is not used{problem}. {doubt}"
