"""Transport with a speed that changes sign, and the tables of Shen and Wang (2007) beside ours.

    u_t + (a u)_x + b u = f   on (-1, 1)

The first table has a manufactured solution in each of the four boundary cases. The other two reproduce the
paper's Table 1 and Fig. 1 from the matrices that the solver uses.

Run it with: python examples/dual_petrov.py
"""

import warnings

import numpy as np
import sympy

import galerkin
import pde
from galerkin.methods.dual_petrov.scheme import Operator, Scheme, solve_preconditioned
from galerkin.methods.dual_petrov.spaces import Inflow

x, t = sympy.symbols("x t")
exact, b = sympy.sin(5 * x - 2 * t) + x, sympy.cos(x * t)
wobble = sympy.sin(3 * x + t) / 3
# Each speed, and the ends at which its flow enters.
cases = [(wobble - x, [-1, 1]), (2 * x**2 - 1 + wobble, [-1]), (1 - 2 * x**2 + wobble, [1]), (x + wobble, [])]

xs, ts = np.linspace(-1, 1, 201)[:, None], np.linspace(0, 1, 21)
print("Largest error at degrees 8, 16 and 24")
for a, inflow in cases:
    system = pde.System(
        ["u_t + dx(a*u) + b*u = f", "u(x, 0) = sin(5*x) + x"]
        + [f"u({end}, t) = sin({5 * end} - 2*t) + {end}" for end in inflow],
        domain=(-1, 1),
        parameters={"a": a, "b": b, "f": exact.diff(t) + (a * exact).diff(x) + b * exact},
    )
    for weight in ("legendre", "chebyshev"):
        errors = []
        for degree in (8, 16, 24):
            # The low degrees miss the tolerance, and solve() would say so.
            with warnings.catch_warnings(action="ignore", category=galerkin.AccuracyWarning):
                sol = galerkin.solve(system, t_end=1, degree=degree, weight=weight)
            errors.append(np.abs(sol["u"](xs, ts) - np.sin(5 * xs - 2 * ts) - xs).max())
        print(f"  case {sol.details['case']:3} {weight:9}", *(f"{error:8.1e}" for error in errors))

degrees = (8, 16, 32, 64, 128, 256)
from_left = Inflow(left=True, right=False)
# Both examples have a = mean + swing * sin(2 pi x) and b = -a_x.
table_1 = [
    ("I", 2, 1, 1, 0, (6, 7, 7, 7, 7, 7)),
    ("I", 2, 1, 100, 100, (4, 5, 7, 11, 12, 12)),
    ("II", 1, 2, 1, 0, (8, 16, 33, 68, 125, 260)),
    ("II", 1, 2, 100, 100, (3, 5, 6, 8, 8, 8)),
]
schemes = [Scheme(degree, from_left, "legendre", "frequency") for degree in degrees]
print(f"\nTable 1: iterations at N = {degrees}, ours (published)")
for example, mean, swing, alpha, beta, published in table_1:
    cells = []
    for scheme, count in zip(schemes, published, strict=True):
        nodes = scheme.rule.nodes
        operator = Operator(scheme, mean + swing * np.sin(2 * np.pi * nodes), alpha, skew=True)
        ours = solve_preconditioned(
            scheme, operator, scheme.tested(np.exp(nodes)), beta, 1e-6, 300
        ).iterations
        cells.append(f"{ours:3} ({count:3})")
    print(f"  {example:2} alpha = {alpha:3}, beta = {beta:3}:", *cells, sep="  ")

print(f"\nFig. 1: least real part of the eigenvalues of W^-1 S at N = {degrees}")
for weight in ("legendre", "chebyshev"):
    matrices = (Scheme(degree, from_left, weight, "physical").plain_transport for degree in degrees)
    print(f"  {weight:9}", *(f"{np.linalg.eigvals(matrix).real.min():6.2f}" for matrix in matrices))
