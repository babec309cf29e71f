"""The verdict on a pencil's stability, and the test by its eigenvalues."""

from dataclasses import dataclass

from relyap.linalg.blocks import Array
from relyap.pencils import modes
from relyap.pencils.base import Pencil
from relyap.pencils.modes import Mode
from relyap.pencils.standard import StandardForm

# Unstable modes are moved one at a time; with more than these, a pencil is left as unstable.
MOST_MODES = 100


@dataclass(frozen=True)
class Stability:
    """The result of a test.

    Attributes:
        mode: A verified unstable mode, if one was found.
        certain: Whether there is such a mode, or else there is none.
        poles: Eigenvalues, or shifts that between them damp every mode.
        left: Failing `mode`, a verified unstable mode of the transposed pencil.
    """

    mode: Mode | None
    certain: bool
    poles: Array
    left: Mode | None = None

    @property
    def failed(self) -> bool:
        """Whether an eigenvalue, verified or only computed, is outside the open left half-plane."""
        return bool(self.mode or self.left or (self.poles.real >= 0).any())


def from_schur_form(pencil: Pencil, form: StandardForm | None = None) -> Stability:
    """Judge by the eigenvalues, of which those near or beyond the axis are checked."""
    form = form or StandardForm.of(pencil.pair)
    values = form.operator.eigenvalues
    mode = modes.among(pencil, values, form.noise)
    return Stability(mode, mode is not None or form.operator.abscissa < 0, values)
