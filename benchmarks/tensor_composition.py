"""Composition of operators in two variables against ``sympy.integrate``.

Run: python -m benchmarks.tensor_composition
"""

import itertools
from functools import partial

import numpy as np
import sympy

from benchmarks.measure import best_time, report
from opvar import TensorOpvar

BOX = {"x": (0, 1), "y": (0, 1)}
AXES = [sympy.symbols(f"{axis} s{axis} theta_{axis}") for axis in BOX]
RNG = np.random.default_rng(0)
# For each block of a product along one axis: the blocks of the factors, and the limits of the integral.
RULES = {
    "R1": [("R1", "R2", "a", "s"), ("R1", "R1", "s", "x"), ("R2", "R1", "x", "b")],
    "R2": [("R1", "R2", "a", "x"), ("R2", "R2", "x", "s"), ("R2", "R1", "s", "b")],
}
Kernels = dict[tuple[str, str], sympy.Expr]


def random_kernels(degree: int) -> Kernels:
    """Return a kernel for each of the four corners, with every monomial up to a total degree."""
    variables = [symbol for axis in AXES for symbol in axis[:2]]
    monomials = sorted(sympy.itermonomials(variables, degree), key=str)
    return {
        parts: sum(sympy.Rational(*RNG.integers(1, 10, 2).tolist()) * m for m in monomials)
        for parts in itertools.product(RULES, repeat=2)
    }


def compose_with_sympy(A: Kernels, B: Kernels) -> Kernels:
    """The composition rule on the unit square, as a user of SymPy would write it."""

    def integral(terms: tuple[tuple[str, ...], ...]) -> sympy.Expr:
        left, right, lowers, uppers = zip(*terms, strict=True)
        result = A[left].subs({s: t for _, s, t in AXES}) * B[right].subs({x: t for x, _, t in AXES})
        for (x, s, theta), lower, upper in zip(AXES, lowers, uppers, strict=True):
            ends = {"a": 0, "x": x, "s": s, "b": 1}
            result = sympy.integrate(result.expand(), (theta, ends[lower], ends[upper]))
        return result.expand()

    return {parts: sum(map(integral, itertools.product(*map(RULES.get, parts)))) for parts in A}


def operator(kernels: Kernels) -> TensorOpvar:
    return sum(TensorOpvar(k, domain=BOX, parts=dict(zip(BOX, p, strict=True))) for p, k in kernels.items())


def compare(degree: int) -> list[tuple[object, ...]]:
    kernels, results = [random_kernels(degree) for _ in range(2)], []
    reference = best_time(lambda: results.append(compose_with_sympy(*kernels)), repeats=1)
    A, B, expected = map(operator, (*kernels, results[0]))
    C, D = A.numeric(), B.numeric()
    assert expected == A @ B and expected.isclose(C @ D, 1e-13)
    times = {"exact": best_time(partial(A.__matmul__, B)), "floats": best_time(partial(C.__matmul__, D))}
    return [(degree, name, reference, 1e3 * time, round(reference / time)) for name, time in times.items()]


if __name__ == "__main__":
    report(
        "Composing operators on a square, with a full polynomial kernel in each corner (target: 1,000)",
        ["degree", "engine", "sympy.integrate (s)", "opvar (ms)", "times as fast"],
        [row for degree in (2, 3) for row in compare(degree)],
    )
