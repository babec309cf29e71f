"""The options of a solve, checked before any work starts."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from relyap.equation import Equation
from relyap.errors import InputError
from relyap.relaxation import Fixed, Relax1, Relax2, Rule, ScaleFree, Theory1, Theory2
from relyap.solution import Step

LYAPUNOV_METHODS = ("adi", "rksm", "eksm", "dense")
RICCATI_METHODS = ("radi", "rksm", "eksm", "dense")
SYMMETRIC_INNER = ("minres", "cg", "block-minres")
INNER = ("direct", "dilu", "bicgstab", "gmres", *SYMMETRIC_INNER)
PROJECTIONS = ("explicit", "stored", "implicit")
RULES: dict[str, type[Rule]] = {
    rule.name: rule for rule in (Fixed, Relax1, Relax2, ScaleFree, Theory1, Theory2)
}
# The strategies of each method; the first is its default.
SHIFTS = {
    "adi": ("minimal", "projection", "wachspress"),
    "radi": ("minimal", "projection", "wachspress"),
    "rksm": ("adaptive", "adaptive-real", "wachspress"),
    "eksm": ("none",),
}
# The dense solver needs about 30 n² numbers for a Riccati equation.
_LARGEST_DENSE = 10_000


def require_choice(name: str, value: object, choices: Collection[str], context: str = "") -> None:
    """Raise `InputError` unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}, but{context} must be one of: {', '.join(choices)}.")


def require_count(name: str, value: object, smallest: int = 1) -> None:
    """Raise `InputError` unless `value` is an integer of at least `smallest`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < smallest:
        raise InputError(f"{name} is {value!r}, but must be an integer of at least {smallest}.")


def require_between(name: str, value: object, upper: float) -> None:
    """Raise `InputError` unless ``0 < value < upper``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < upper:
        raise InputError(f"{name} is {value!r}, but must be a number between 0 and {upper:g}.")


@dataclass(frozen=True)
class Options:
    """The keywords of `solve_lyapunov`; `measure` adds the true residual to every step."""

    rtol: float = 1e-8
    method: str = "auto"
    inner: Any = "auto"
    rule: str | Rule = "auto"
    shifts: Any = "auto"
    preconditioner: Any = None
    projection: str = "explicit"
    maxiter: int | None = None
    compress: bool = True
    callback: Callable[[Step], object] | None = None
    measure: bool = False

    @classmethod
    def of(cls, keywords: Mapping[str, Any], **fixed: Any) -> Self:
        """Return the options for a user's keywords, which may not touch the `fixed` ones."""
        known = [field.name for field in fields(cls) if field.name not in (*fixed, "measure")]
        for name in keywords:
            require_choice("A keyword", name, known)
        return cls(**keywords, **fixed)

    @property
    def automatic(self) -> bool:
        """Whether the user has left the choice of method and of its parts to the solver."""
        choices = self.method, self.inner, self.rule, self.shifts
        return self.preconditioner is None and all(
            isinstance(choice, str) and choice == "auto" for choice in choices
        )

    def first_method(self, equation: Equation) -> str:
        """Return the method asked for, else the iterative one that suits the other options."""
        if self.method != "auto":
            return self.method
        adaptive = isinstance(self.shifts, str) and self.shifts.startswith("adaptive")
        if adaptive or self.projection != "explicit":
            return "rksm"
        return "adi" if equation.C is None else "radi"

    def check(self, equation: Equation) -> None:
        """Raise `InputError` if an option is unknown, or does not fit the others or the pencil."""
        pencil, riccati = equation.pencil, equation.C is not None
        require_between("rtol", self.rtol, 1)
        if self.maxiter is not None:
            require_count("maxiter", self.maxiter)
        methods = RICCATI_METHODS if riccati else LYAPUNOV_METHODS
        kind = f" for a {'Riccati' if riccati else 'Lyapunov'} equation it"
        require_choice("method", self.method, ("auto", *methods), kind)
        require_choice("projection", self.projection, PROJECTIONS)
        for name in ("preconditioner", "callback"):
            if (value := getattr(self, name)) is not None and not (
                callable(value) and not hasattr(value, "shape")
            ):
                raise InputError(f"{name} is a {type(value).__name__}, but must be a function.")
        if not isinstance(self.rule, Rule):
            require_choice("rule", self.rule, ("auto", *RULES))
        self._check_inner(equation)

        method = self.first_method(equation)
        if method == "dense":
            if pencil.n > _LARGEST_DENSE:
                raise InputError(f"method='dense' takes n ≤ {_LARGEST_DENSE}, but n is {pencil.n}.")
            return
        if self.projection != "explicit" and method != "rksm":
            raise InputError(f"projection={self.projection!r} is an option of method='rksm' only.")
        rule = RULES.get(self.rule) if isinstance(self.rule, str) else self.rule
        if rule and method not in rule.methods:
            raise InputError(
                f"rule {rule.name!r} needs method={rule.methods[0]!r}, not {method!r}."
            )
        if isinstance(self.shifts, str) or method == "eksm":
            require_choice("shifts", self.shifts, ("auto", *SHIFTS[method]), f" for {method} it")
        else:
            self.given_shifts()

    def _check_inner(self, equation: Equation) -> None:
        inner, pencil = self.inner, equation.pencil
        if not callable(getattr(inner, "solve", inner)):
            require_choice("inner", inner, ("auto", *INNER))
        if inner in SYMMETRIC_INNER and not pencil.symmetric:
            raise InputError(f"inner={inner!r} needs symmetric A and E. Use 'bicgstab' or 'auto'.")
        if inner in ("direct", "dilu") and not pencil.assembled:
            raise InputError(f"inner={inner!r} needs matrix entries, not a LinearOperator.")
        takes_one = isinstance(inner, str) and inner not in ("direct", "dilu")
        if self.preconditioner is not None and not takes_one:
            raise InputError(f"inner={inner!r} takes no preconditioner.")

    def given_shifts(self) -> list[complex]:
        """Return the user's shifts, with one entry for each conjugate pair."""
        try:
            values = np.array(self.shifts, complex).ravel()
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.size == 0 or not (np.isfinite(values) & (values.real < 0)).all():
            raise InputError(
                "shifts must be a strategy's name, or numbers with negative real part."
            )
        shifts: list[complex] = []
        awaited: list[complex] = []
        for value in values.tolist():
            if abs(value.imag) <= 1e-4 * abs(value):  # As a pair, it would magnify errors.
                shifts.append(value.real)
            elif value in awaited:
                awaited.remove(value)
            else:
                shifts.append(complex(value.real, abs(value.imag)))
                awaited.append(value.conjugate())
        return shifts
