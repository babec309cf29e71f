"""What the solvers of one pencil, and of its transpose, compute once and share."""

from __future__ import annotations

from functools import cached_property

from relyap.backends.base import Refining
from relyap.backends.native.multifrontal import Analysis, Factors
from relyap.backends.native.ordering import Band, little_fill, narrow_band
from relyap.backends.native.pattern import Pattern
from relyap.backends.native.products import CompiledPencil
from relyap.equations.base import Pencil
from relyap.linalg.blocks import Array


class Workspace:
    """The pattern, the orderings and the kept factorisations of a pencil."""

    def __init__(self, pencil: Pencil, original: Workspace | None = None) -> None:
        self.pencil = CompiledPencil(pencil.A, pencil.E) if pencil.assembled else pencil
        self._original = original
        self.factors: dict[complex, Factors] = original.factors if original else {}

    def transposed(self) -> Workspace:
        """Return the workspace of the transposed pencil, which shares this one's work."""
        return self._original or Workspace(self.pencil.transposed(), self)

    @property
    def flipped(self) -> bool:
        """Whether `analysis` and `factors` belong to the transpose of `pencil`."""
        return self._original is not None

    @cached_property
    def pattern(self) -> Pattern:
        """Both matrices on one pattern."""
        return Pattern.of(self.pencil)

    @cached_property
    def band(self) -> Band:
        """An ordering with a narrow band."""
        return self._original.band if self._original else narrow_band(self.pattern)

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic factorisation."""
        if self._original:
            return self._original.analysis
        return Analysis(self.pattern, little_fill(self.pattern, self.band), self.pencil.symmetric)


class WorkspaceSolver(Refining):
    """A solver that measures its residual with the compiled product where it can."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace.pencil)
        self.workspace = workspace

    def defect(self, shift: complex, rhs: Array, x: Array) -> Array:
        """Return ``rhs − (A + shift E) x``."""
        if self.pencil.assembled:
            return self.workspace.pattern.defect(shift, rhs, x)
        return super().defect(shift, rhs, x)
