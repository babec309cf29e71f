"""What all rules share, and the rule that does not relax."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf, sqrt
from numbers import Real
from typing import ClassVar

from relyap.errors import InputError
from relyap.states import AdiState, State


@dataclass(frozen=True, kw_only=True)
class Rule(ABC):
    """Chooses the inner tolerance τ, relative to the right-hand side.

    Attributes:
        j_max: The number of steps over which the residual gap is budgeted. It is not a stop.
        tau_min: The tightest tolerance.
        tau_max: The loosest tolerance.
    """

    name: ClassVar[str] = "user"
    methods: ClassVar[tuple[str, ...]] = ("adi", "radi", "rksm", "eksm")

    j_max: int = 50
    tau_min: float = 1e-12
    tau_max: float = 0.1

    def __post_init__(self) -> None:
        self._require_positive("j_max", "tau_min", "tau_max")
        if not self.tau_min <= self.tau_max < 1:
            raise InputError(f"{self} needs tau_min ≤ tau_max < 1.")

    def _require_positive(self, *names: str) -> None:
        """Check these settings; each class checks those that it declares."""
        for name in names:
            value = getattr(self, name)
            if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < inf):
                raise InputError(f"{name} is {value!r}, but must be a positive number.")

    def tolerance(self, state: State, shift: complex, eps: float) -> float:
        """Return τ for the next solve, so that the residual gap stays below about `eps`."""
        tau = self._bound(state, shift, eps) / self._rhs_norm(state)
        return min(tau, self.tau_max) if tau > self.tau_min else self.tau_min

    @staticmethod
    def _rhs_norm(state: State) -> float:
        return sqrt(state.residual) if isinstance(state, AdiState) else 1.0

    @abstractmethod
    def _bound(self, state: State, shift: complex, eps: float) -> float:
        """Return the bound on ``‖s_k‖``."""


@dataclass(frozen=True, kw_only=True)
class Fixed(Rule):
    """The same tolerance `tau` in every step; ``eps / j_max`` by default."""

    name = "fixed"
    tau: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau is not None:
            self._require_positive("tau")

    def _bound(self, state: State, shift: complex, eps: float) -> float:
        return (self.tau or eps / self.j_max) * self._rhs_norm(state)


def share_over(share: float, weight: float) -> float:
    """Return ``share / weight``: a residual with no weight in the gap may be of any size."""
    return share / weight if weight > 0 else inf


def pair_gain(shift: complex) -> float:
    """Return the factor by which the real form of a conjugate pair magnifies ``s``."""
    return abs(shift / shift.imag) if shift.imag else 1.0
