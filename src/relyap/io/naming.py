"""Decide which of a file's matrices are ``A``, ``B``, ``C`` and ``E``."""

import re
from collections.abc import Mapping
from pathlib import Path

from relyap.errors import InputError
from relyap.io.entries import Entries

_LETTERS = {"B": ("b",), "C": ("c",), "E": ("e", "m")}
# The letter alone; then with a tag, as in Problem.A, rail_A, railA, A25, A_full and Af.
_FORMS = (
    r"(?P<before>)(?P<letter>[a-zA-Z])(?P<after>)",
    r"(?P<before>.*[._-])(?P<letter>[a-zA-Z])(?P<after>)",
    r"(?P<before>.*[a-z\d])(?P<letter>[A-Z])(?P<after>)",
    r"(?P<before>|.*[._-])(?P<letter>[a-zA-Z])(?P<after>[\d._-].*)",
    r"(?P<before>|.*\.)(?P<letter>[A-Z])(?P<after>[a-z]{1,4})",
)
_LIKE_MASS = re.compile(r"(.*\.)?([EM](\w{0,2}|[\d_].*)|(?i:.*mass.*))")


def assign(path: Path, found: Entries, given: Mapping[str, str | None]) -> dict[str, str]:
    """Return the name of each matrix that is there. The others share the tag of ``A``'s name."""

    def refuse(problem: str) -> InputError:
        listing = ", ".join(
            f"{name} ({'×'.join(map(str, entry.shape))})" if entry.shape else name
            for name, entry in found.items()
        )
        return InputError(
            f"{path} {problem}. It holds: {listing or 'no matrices'}. Name the matrices with "
            "A=, B=, C= and E= (on the command line: --A, --B, --C and --E)."
        )

    def one(role: str, matches: list[str]) -> str | None:
        if len(matches) > 1:
            raise refuse(f"is ambiguous: {role} could be {' or '.join(matches)}")
        return matches[0] if matches else None

    names: dict[str, str] = {}
    for role, wanted in given.items():
        if wanted:
            if not (name := one(role, _named(str(wanted), found))):
                raise refuse(f"has no matrix named {wanted!r}")
            names[role] = name
    free = [name for name in found if name not in names.values()]
    for form in _FORMS if "A" not in names else ():
        matches = [name for name in free if _parts(form, name)[1] == "a"]
        if name := one("A", matches):
            names["A"] = name
            break
    if "A" not in names:
        if len(found) != 1 or not free or given["A"] is not None:
            raise refuse("has no matrix named A")
        return {"A": free[0]}

    tags = [(b, a) for b, letter, a in (_parts(form, names["A"]) for form in _FORMS) if letter]
    scope = names["A"].rpartition(".")[0].lower()
    square = found[names["A"]].shape
    # Files often hold sizes and coefficients too, under such names as m and c.
    scalars = () if square == (1, 1) else ((), (1,), (1, 1))
    others = [name for name in free if name != names["A"] and found[name].shape not in scalars]
    for role, letters in _LETTERS.items():
        tagged = {before + letter + after for before, after in tags for letter in letters}
        plain = [name for name in others if name.lower().rpartition(".")[2] in letters]
        matches = [name for name in others if name.lower() in tagged]
        matches = matches or [name for name in plain if _near(name, scope)]
        if given[role] is None and (name := one(role, matches)):
            names[role] = name
    if "E" not in names and given["E"] is None:
        for name in others:
            if _LIKE_MASS.fullmatch(name) and found[name].shape in (square, None):
                raise refuse(f'has no E, unless {name} is it (E="" says that there is none)')
    return names


def _near(name: str, scope: str) -> bool:
    """Whether `name` lies at the top, or in or below the struct that holds ``A``."""
    return "." not in name or (bool(scope) and name.lower().startswith(f"{scope}."))


def _parts(form: str, name: str) -> tuple[str, ...]:
    match = re.fullmatch(form, name)
    return tuple(part.lower() for part in match.groups()) if match else ("", "", "")


def _named(wanted: str, found: Entries) -> list[str]:
    """Match exactly; else in any case, without a file extension, or as the end of a long name."""
    if wanted in found:
        return [wanted]
    stem = re.sub(r"(\.(mtx|mm|npz|npy|mat))?(\.gz)?$", "", wanted.lower().replace("/", "."))
    same = [name for name in found if name.lower() == stem]
    return same or [
        name for name in found if re.fullmatch(rf".*[._-]{re.escape(stem)}", name.lower())
    ]
