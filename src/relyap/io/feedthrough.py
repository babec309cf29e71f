"""Tell a feed-through from the other things that files call ``D``."""

from collections.abc import Callable
from math import prod
from typing import Any

from relyap.errors import InputError
from relyap.io.entries import blaming, check_size, dimensions
from relyap.io.naming import Naming
from relyap.linalg.blocks import Array
from relyap.solving.inputs import as_feedthrough
from relyap.system import System


def choose(
    naming: Naming, system: System, say: Callable[[str], object]
) -> tuple[Array | None, list[str]]:
    """Return the feed-through, which gets its role in `naming`, and a warning for each other D."""
    D, notes = _search(naming, system)
    if D is not None and D.any():
        say(f"{naming.found[naming.names['D']].label(naming.names['D'])} is the feed-through.")
    used = f"{naming.lead} and {naming.names['E']} are" if "E" in naming.names else "only A is"
    for name in [] if naming.second_order else naming.candidates("d"):
        entry = naming.found[name]
        if not entry.scalar and _is_damping(naming, name) and _harmless(naming, name, system):
            say(f"{entry.label(name)} is the damping that goes with M and K, but {used} used.")
    return D, notes


def _search(naming: Naming, system: System) -> tuple[Array | None, list[str]]:
    if name := naming.names.get("D"):
        values = naming.values("D")
        with blaming(naming.found[name].source):
            return _fitted(name, values, system), []
    if "" in (naming.given[role] for role in "BCD"):
        return None, []
    D, notes = None, []
    for name in sorted(naming.candidates("d"), key=lambda name: _is_coefficient(naming, name)):
        entry = naming.found[name]
        if (D is not None and naming.of_another_system(name)) or _harmless(naming, name, system):
            continue
        values = None
        try:
            values = entry.values(name)
            if _is_damping(naming, name) and not naming.second_order:
                raise InputError(
                    "Beside M and K it is a damping, but the equation is of first order"
                )
            if _is_coefficient(naming, name):
                raise InputError("It may be a coefficient")
            if D is not None:
                raise InputError(f"{naming.names['D']} is the feed-through")
            D, naming.names["D"] = _fitted(name, values, system), name
        except InputError as error:
            if values is None or abs(values).sum():
                notes.append(
                    f"{naming.path} holds {entry.label(name)}, which is not used. "
                    f'{str(error).rstrip(".")}. D=NAME names the feed-through, and D="" says that '
                    "there is none (on the command line: --D)."
                )
    return D, notes


def _fitted(name: str, values: Any, system: System) -> Array | None:
    if 0 in values.shape:
        return None
    if system.B is None or system.C is None:
        raise InputError(f"{name} cannot be a feed-through without both B and C")
    shape = len(system.C), system.B.shape[1]
    check_size(name, shape)
    if prod(values.shape) > prod(shape):  # Found out before a sparse matrix is made dense.
        raise InputError(f"{name} is larger than a feed-through, which is {dimensions(shape)}")
    return as_feedthrough(values, *shape)


def _is_damping(naming: Naming, name: str) -> bool:
    """Whether `name` is square, beside an ``M`` and a ``K`` of its size and letter case."""
    shape = naming.found[name].shape
    alike = [other for other, entry in naming.found.items() if entry.shape == shape]
    stems = {stem for other in alike for stem in naming.stems(other)}
    square = naming.found[name].scalar or (shape is not None and shape == shape[:1] * 2)
    return square and set("mk" if "d" in naming.stems(name) else "MK") <= stems


def _is_coefficient(naming: Naming, name: str) -> bool:
    """Whether `name` is a number called ``d`` in a file whose ``B`` and ``C`` are capitals."""
    others = [naming.names[role] for role in "BC" if role in naming.names]
    small = any(naming.stems(other) & {"b", "c"} for other in others)
    return naming.found[name].scalar and "d" in naming.stems(name) and not small


def _harmless(naming: Naming, name: str, system: System) -> bool:
    """Whether `name` is a coefficient, or the damping of a part, that fits the system nowhere."""
    entry = naming.found[name]
    shape = (1, 1) if entry.scalar else entry.shape
    fits = (
        system.B is not None and system.C is not None and shape == (len(system.C), len(system.B.T))
    )
    explained = _is_coefficient(naming, name) or _is_damping(naming, name)
    return explained and not fits and shape != system.A.shape
