"""Decide which of a file's matrices are ``A``, ``B``, ``C`` and ``E``, and what is left over."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from relyap.errors import InputError
from relyap.io.entries import Entries, matrices

LETTERS = {"B": "b", "C": "c", "E": "em"}
LIKE_MASS = re.compile(r"(.*\.)?([EM](\w{0,2}|[\d_].*)|(?i:.*mass.*))")
# The letter alone; then with a tag, as in Problem.A, rail_A, railA, A25, A_full and Af.
_FORMS = (
    r"(?P<before>)(?P<letter>[a-zA-Z])(?P<after>)",
    r"(?P<before>.*[._-])(?P<letter>[a-zA-Z])(?P<after>)",
    r"(?P<before>.*[a-z\d])(?P<letter>[A-Z])(?P<after>)",
    r"(?P<before>|.*[._-])(?P<letter>[a-zA-Z])(?P<after>[\d._-].*)",
    r"(?P<before>|.*\.)(?P<letter>[A-Z])(?P<after>[a-z]{1,4})",
)


class Naming:
    """The roles of a file's entries. The names of one system share the tag of its ``A``.

    Attributes:
        given: The names that the user gave: None to search, and "" to leave a matrix out.
        names: The entry that has each role.
    """

    def __init__(self, path: Path, found: Entries, given: Mapping[str, str | None]) -> None:
        self.path, self.found, self.given = path, found, given
        self._matrices = matrices(found)
        self.names = {role: self._named(role, str(name)) for role, name in given.items() if name}
        A = self.names["A"] = self.names.get("A") or self._find_A()
        self._tags = {(before, after) for before, _, after in _readings(A)}
        self._scope = A.rpartition(".")[0].lower()
        self._rivals = {
            name.lower()
            for name, entry in self._matrices.items()
            if entry.identity != found[A].identity
        }
        # Files often hold sizes and coefficients too, under such names as m and c.
        others = [
            name for name in self._free() if found[A].shape == (1, 1) or not found[name].scalar
        ]
        for role, letters in LETTERS.items():
            best = next(filter(None, self._ranked(letters, others)), [])
            best = [name for name in best if not found[name].empty] or best
            if given[role] is None and (name := self._one(role, best)):
                self.names[role] = name
        if "E" not in self.names and given["E"] is None:
            for name in others:
                if LIKE_MASS.fullmatch(name) and found[name].shape in (found[A].shape, None):
                    raise self._refusal(
                        f'has no E, unless {name} is it (E="" says that there is none)'
                    )

    def unused(self) -> list[str]:
        """Return what is not empty, has no role, and lies in no struct with another ``A``."""
        used = self.names.values()
        taken = {self.found[name].identity for name in used}
        return [
            name
            for name, entry in self.found.items()
            if entry.identity not in taken
            and not entry.empty
            and not any(other.startswith(f"{name}.") for other in used)
            and not any(
                f"{name[: dot.end()].lower()}a" in self._rivals
                and not self.names["A"].startswith(name[: dot.end()])
                for dot in re.finditer(r"\.", name)
            )
        ]

    def of_another_system(self, name: str) -> bool:
        """Whether `name` shares its tag with another ``A``, as ``Br`` does with ``Ar``."""
        return any(
            f"{before}a{after}" in self._rivals and (before, after) not in self._tags
            for before, _, after in _readings(name)
        )

    def candidates(self, letters: str) -> list[str]:
        """Return the unused entries that are named by one of the `letters`, the likeliest first."""
        ranked = self._ranked(letters, self.unused())
        return list(dict.fromkeys(name for rank in ranked for name in rank))

    def stems(self, name: str) -> set[str]:
        """Return what `name` is without its struct, its prefix or its tag, as it is written."""
        stems = {
            name[len(before) : len(name) - len(after)]
            for before, after in self._tags
            if name.lower().startswith(before) and name.lower().endswith(after)
        }
        for whole in (name, self.found[name].variable):
            stems |= {whole[start.end() :] for start in re.finditer(r"^|[._/-]", whole)}
        return stems

    def _ranked(self, letters: str, names: list[str]) -> list[list[str]]:
        """Return the matches with the tag of ``A``; near ``A``; and named after ``A``."""
        tagged = {before + letter + after for before, after in self._tags for letter in letters}
        derived = {
            f"{self.names['A'].lower()}{mark}{letter}" for mark in "._-" for letter in letters
        }
        plain = [name for name in names if name.lower().rpartition(".")[2] in set(letters)]
        return [
            [name for name in names if name.lower() in tagged],
            [
                name
                for name in plain
                if "." not in name or name.lower().startswith(f"{self._scope}.")
            ],
            [name for name in names if name.lower() in derived],
        ]

    def _free(self) -> list[str]:
        return [name for name in self._matrices if name not in self.names.values()]

    def _find_A(self) -> str:
        free = self._free()
        for form in _FORMS:
            if name := self._one("A", [name for name in free if _parts(form, name)[1] == "a"]):
                return name
        # SuiteSparse names A after the problem, and the others like rail_B.
        stems = {name[:-2] for name in self._matrices if re.fullmatch(r"(?i).+[._-][bcem]", name)}
        if name := self._one("A", [n for n in free if n in stems and self.found[n].shape]):
            return name
        needed = [
            entry.problem
            for name, entry in self.found.items()
            if entry.form == "object" or (entry.problem and name.rpartition(".")[2] == "A")
        ]
        lone = len({entry.identity for entry in self._matrices.values()}) == 1
        if lone and free and needed:  # What lies beside an unreadable model may be any part of it.
            shape = self.found[free[0]].shape or ()
            lone = len(shape) == 2 and shape[0] == shape[1] > 1
        if not lone or not free or self.given["A"] is not None:
            raise self._refusal(". ".join(["has no matrix named A", *needed[:2]]))
        return free[0]

    def _named(self, role: str, wanted: str) -> str:
        name = self._one(role, _matching(wanted, self._matrices) or _matching(wanted, self.found))
        if name is None:
            raise self._refusal(f"has no matrix named {wanted!r}")
        return name

    def _one(self, role: str, matches: list[str]) -> str | None:
        if len({self.found[name].identity for name in matches}) > 1:
            raise self._refusal(f"is ambiguous: {role} could be {' or '.join(matches)}")
        return matches[0] if matches else None

    def _refusal(self, problem: str) -> InputError:
        listing = ", ".join(
            entry.label(name)
            for name, entry in self.found.items()
            if entry.form not in ("attribute", "group", "text")
        )
        return InputError(
            f"{self.path} {problem}. It holds: {listing or 'no matrices'}. Name the matrices with "
            "A=, B=, C=, D= and E= (on the command line: --A to --E)."
        )


def _parts(form: str, name: str) -> tuple[str, ...]:
    match = re.fullmatch(form, name)
    return tuple(part.lower() for part in match.groups()) if match else ("", "", "")


def _readings(name: str) -> list[tuple[str, ...]]:
    """Return each way to read `name` as a letter with a tag before and after it."""
    return [parts for form in _FORMS if (parts := _parts(form, name))[1]]


def _matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Match exactly; else in any case, without a file extension, or as the end of a long name."""
    if wanted in names:
        return [wanted]
    stem = re.sub(r"(\.(mtx|mm|npz|npy|mat))?(\.gz)?$", "", wanted.lower().replace("/", "."))
    same = [name for name in names if name.lower() == stem]
    return same or [
        name for name in names if re.fullmatch(rf".*[._-]{re.escape(stem)}", name.lower())
    ]
