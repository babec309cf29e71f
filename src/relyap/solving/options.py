"""The options of a solve, checked before any work starts."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from itertools import chain
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from relyap.equations.base import Equation, Pencil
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


def require_flag(name: str, value: object) -> None:
    """Raise `InputError` unless `value` is true or false, or one or zero."""
    scalar = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(scalar, Real | np.bool_) or scalar not in (0, 1):
        raise InputError(f"{name} is {value!r}, but must be True or False.")


def _require_function(name: str, value: Any, *parameters: str) -> None:
    """Raise `InputError` unless `value` can be called with these, as far as Python can tell."""
    wanted = f"must be a function of ({', '.join(parameters)})"
    if not callable(value) or hasattr(value, "shape"):
        raise InputError(f"{name} is a {type(value).__name__}, but {wanted}.")
    try:
        signature = inspect.signature(value, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may have none.
        return
    try:
        signature.bind(*parameters)
    except TypeError:
        raise InputError(f"{name} takes {signature}, but {wanted}.") from None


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
        self._check_each(riccati=equation.C is not None)
        self._check_inner(equation.pencil)
        method, n = self.first_method(equation), equation.pencil.n
        if method != "dense":
            self._check_parts(method)
        elif n > _LARGEST_DENSE:
            raise InputError(f"method='dense' takes n ≤ {_LARGEST_DENSE}, but n is {n}.")

    def _check_each(self, riccati: bool) -> None:
        """Check every option on its own, whether or not the solve will come to use it."""
        require_between("rtol", self.rtol, 1)
        methods = RICCATI_METHODS if riccati else LYAPUNOV_METHODS
        kind = f" for a {'Riccati' if riccati else 'Lyapunov'} equation it"
        require_choice("method", self.method, ("auto", *methods), kind)
        if callable(solve := getattr(self.inner, "solve", self.inner)):
            _require_function("inner", solve, "shift", "rhs", "atol", "trans")
        else:
            require_choice("inner", self.inner, ("auto", *INNER))
        if not isinstance(self.rule, Rule):
            require_choice("rule", self.rule, ("auto", *RULES))
        if isinstance(self.shifts, str):
            require_choice("shifts", self.shifts, dict.fromkeys(chain(["auto"], *SHIFTS.values())))
        else:
            self.given_shifts()
        if self.preconditioner is not None:
            _require_function("preconditioner", self.preconditioner, "shift", "trans")
        require_choice("projection", self.projection, PROJECTIONS)
        if self.maxiter is not None:
            require_count("maxiter", self.maxiter)
        if self.compress is not None:  # It means no, as it does to Python.
            require_flag("compress", self.compress)
        if self.callback is not None:
            _require_function("callback", self.callback, "step")

    def _check_inner(self, pencil: Pencil) -> None:
        inner = self.inner
        if inner in SYMMETRIC_INNER and not pencil.symmetric:
            raise InputError(f"inner={inner!r} needs symmetric A and E. Use 'bicgstab' or 'auto'.")
        if inner in ("direct", "dilu") and not pencil.assembled:
            raise InputError(f"inner={inner!r} needs matrix entries, not a LinearOperator.")
        takes_one = isinstance(inner, str) and inner not in ("direct", "dilu")
        if self.preconditioner is not None and not takes_one:
            raise InputError(f"inner={inner!r} takes no preconditioner.")

    def _check_parts(self, method: str) -> None:
        """Check that the projection, the rule and the shifts suit an iterative method."""
        if self.projection != "explicit" and method != "rksm":
            raise InputError(f"projection={self.projection!r} is an option of method='rksm' only.")
        rule = RULES.get(self.rule) if isinstance(self.rule, str) else self.rule
        if rule and method not in rule.methods:
            suitable = " or ".join(map(repr, rule.methods))
            raise InputError(f"rule {rule.name!r} needs method={suitable}, not {method!r}.")
        if isinstance(self.shifts, str) or method == "eksm":
            require_choice("shifts", self.shifts, ("auto", *SHIFTS[method]), f" for {method} it")

    def given_shifts(self) -> list[complex]:
        """Return the user's shifts, with one entry for each conjugate pair."""
        try:
            values = np.array(self.shifts, complex).ravel()
        except (TypeError, ValueError, OverflowError):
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
