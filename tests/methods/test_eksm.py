from itertools import islice

import numpy as np
import scipy.linalg as la
from making import checked

from relyap import gallery
from relyap.methods import eksm


def test_the_basis_stays_a_krylov_basis_where_solves_nearly_repeat_it():
    """In a chain, ``A⁻¹`` turns every block into nearly the same few slow modes."""
    system = gallery.msd(200)
    equation = checked(system.A, system.B, None, system.E)
    *_, before, last = islice(eksm.iterate(equation, None, lambda *_: 1e-12), 25)
    Q, image = la.orth(system.E @ last.basis), system.A @ before.basis
    assert np.linalg.norm(image - Q @ (Q.T @ image)) < 1e-9


def test_a_second_solve_is_counted_and_is_not_made_at_every_step(monkeypatch):
    system, solves, solve = gallery.msd(200), [], eksm._solve

    def counted(*arguments):
        inner, W = solve(*arguments)
        solves.append(inner)
        return eksm.replace(inner, iterations=1.0), W

    monkeypatch.setattr(eksm, "_solve", counted)
    equation = checked(system.A, system.B, None, system.E)
    steps = list(islice(eksm.iterate(equation, None, lambda *_: 1e-12), 25))
    assert 25 < sum(step.inner.iterations for step in steps) == len(solves) < 45
