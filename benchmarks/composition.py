"""Composition against ``sympy.integrate``, and against the bare matrix products that it needs.

Run: python -m benchmarks.composition
"""

import numpy as np
import sympy

from benchmarks.measure import best_time, in_turns, report
from opvar import Opvar, s, x

RNG = np.random.default_rng(0)


def random_formulas(size: int, degree: int) -> dict[str, sympy.Matrix]:
    """Return R0, R1 and R2 with every monomial up to a total degree in every entry."""

    def matrix(monomials: list[sympy.Expr]) -> sympy.Matrix:
        def entry(row: int, column: int) -> sympy.Expr:
            return sum(sympy.Rational(*RNG.integers(1, 10, 2).tolist()) * m for m in monomials)

        return sympy.Matrix(size, size, entry)

    both = [x**i * s**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    return {"R0": matrix([x**i for i in range(degree + 1)]), "R1": matrix(both), "R2": matrix(both)}


def compose_with_sympy(A: dict[str, sympy.Matrix], B: dict[str, sympy.Matrix]) -> dict[str, sympy.Matrix]:
    """The composition rule on [0, 1], as a user of SymPy would write it."""
    theta = sympy.Symbol("theta")

    def integral(left: str, right: str, lower: object, upper: object) -> sympy.Matrix:
        integrand = (A[left].subs(s, theta) * B[right].subs(x, theta)).expand()
        return integrand.applyfunc(lambda entry: sympy.integrate(entry, (theta, lower, upper)))

    lower = integral("R1", "R2", 0, s) + integral("R1", "R1", s, x) + integral("R2", "R1", x, 1)
    upper = integral("R1", "R2", 0, x) + integral("R2", "R2", x, s) + integral("R2", "R1", s, 1)
    return {
        "R0": (A["R0"] * B["R0"]).expand(),
        "R1": (A["R0"] * B["R1"] + A["R1"] * B["R0"].subs(x, s) + lower).expand(),
        "R2": (A["R0"] * B["R2"] + A["R2"] * B["R0"].subs(x, s) + upper).expand(),
    }


def against_sympy() -> None:
    formulas, results = [random_formulas(3, 4) for _ in range(2)], []
    reference = best_time(lambda: results.append(compose_with_sympy(*formulas)), repeats=1)
    A, B = (Opvar(**blocks) for blocks in formulas)
    C, D, expected = A.numeric(), B.numeric(), Opvar(**results[0])
    assert expected == A @ B and expected.isclose(C @ D, 1e-13)
    exact, floats = best_time(lambda: A @ B, repeats=20), best_time(lambda: C @ D, repeats=200)
    rows = [("sympy.integrate", reference, "-"), ("exact", exact, 500), ("floats", floats, 10_000)]
    report(
        "Composing 3×3 blocks of degree 4",
        ["engine", "time (ms)", "times as fast", "target"],
        [(name, 1e3 * time, round(reference / time), target) for name, time, target in rows],
    )


def bare_products(size: int, degree: int) -> float:
    """Time the matrix products of one composition, on arrays that are already in place."""
    n, points = degree + 1, 3 * degree + 2
    shapes = [
        # Four kernels from coefficients to values, along each variable
        *[(points, n, n * size**2), (points, n, points * size**2)] * 4,
        # The six integrals, gathered into four products
        *[(points * size,) * 3] * 4,
        # Two kernels from values to coefficients, along each variable
        *[(points, points, points * size**2)] * 4,
    ]
    pairs = [(RNG.normal(size=(i, k)), RNG.normal(size=(k, j))) for i, k, j in shapes]
    # Four products with a multiplier, one for each point
    pairs += [(RNG.normal(size=(points, size, size)), RNG.normal(size=(points, size, points * size)))] * 4

    def multiply() -> None:
        for left, right in pairs:
            left @ right

    return best_time(multiply, repeats=20, budget=0.1)


def against_numpy(size: int, degree: int) -> tuple[object, ...]:
    n = degree + 1
    lengths = {"R0": (n, 1), "R1": (n, n), "R2": (n, n)}
    A, B = (
        Opvar.from_chebyshev(**{name: RNG.normal(size=(*pair, size, size)) for name, pair in lengths.items()})
        for _ in range(2)
    )
    timers = [lambda: best_time(lambda: A @ B, repeats=20, budget=0.1), lambda: bare_products(size, degree)]
    ours, bare = in_turns(timers, 10)
    return f"{size}×{size}", degree, 1e3 * ours, 1e3 * bare, ours / bare


if __name__ == "__main__":
    cases = [(size, degree) for size in (1, 3, 5, 10) for degree in (2, 4, 10)] + [(1, 40)]
    report(
        "Composition in floats against its matrix products (target: a ratio of 5)",
        ["blocks", "degree in x and in s", "composition (ms)", "bare products (ms)", "ratio"],
        [against_numpy(*case) for case in cases],
    )
    against_sympy()
