"""Short waves that grow, which no discretization of low degree shows. This too is only an estimate."""

import numpy as np
import scipy.linalg

from opvar.checker.polynomials import derivative, diagonal, trimmed
from pde.proofs.plant import Plant
from pde.proofs.search.exact import read_form

# Wave numbers on [0, 1], from where the discretizations end; and the share of an eigenvalue that is rounding.
_WAVE_NUMBERS, _NOISE = np.geomspace(1e2, 1e14, 120), 1e-13
_MOST_FUNCTIONS = 4


def growing_wave(plant: Plant) -> float | None:
    """Return the wave number of a growing ``exp(i k x)``, if a real plant has an even, constant symbol."""
    if plant.source != plant.space or not 0 < plant.space.functions <= _MOST_FUNCTIONS:
        return None
    symbols = []
    for F in (read_form(plant.A), read_form(plant.T)):
        terms, kernel = [F.R], F.S * 2
        for _ in range(F.S.shape[0]):
            terms, kernel = [*terms, trimmed(diagonal(kernel))], derivative(kernel)
        # A drift carries growth out of the domain, and a varying coefficient confines it.
        if any(term.shape[0] > 1 for term in terms) or not all(term.is_zero for term in terms[1::2]):
            return None
        symbols.append([term[0, 0].floats() for term in terms[::2]])
    for k in _WAVE_NUMBERS:
        A, T = (np.sum([c * (-(k**-2.0)) ** j for j, c in enumerate(terms)], axis=0) for terms in symbols)
        if np.linalg.matrix_rank(T) < len(T):
            return None
        values = scipy.linalg.eigvals(np.linalg.solve(T, A))
        if values.real.max() > _NOISE * np.abs(values).max():
            return float(k)
    return None
