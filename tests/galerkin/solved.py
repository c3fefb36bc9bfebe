"""Problems with known solutions, and the measure of a solution against one."""

from collections.abc import Callable

import attrs
import numpy as np

import galerkin
import pde


@attrs.frozen
class Case:
    """``exact`` maps names to functions of the field's arguments. Errors are taken from ``since`` on."""

    text: str
    domain: tuple | None
    t_end: float | None
    exact: dict[str, Callable]
    system: dict = attrs.field(factory=dict)
    options: dict = attrs.field(factory=dict)
    since: float = 0.0

    def solve(self, **options):
        system = pde.System(self.text, domain=self.domain, **self.system)
        return galerkin.solve(system, self.t_end, method="pie", **self.options, **options)

    def error(self, solution):
        """Return the largest error on a grid in x and t, relative to each field's largest value."""
        worst = 0.0
        for name, exact in self.exact.items():
            field = solution[name]
            grids = [
                np.linspace(self.since, self.t_end, 98) if variable == "t" else np.linspace(*ends, 131)
                for variable, ends in zip(field.variables, field.ranges, strict=True)
            ]
            points = np.ix_(*grids)
            wanted = exact(*points)
            start = (
                [np.abs(field(*np.ix_(*grids[:-1], [0.0]))).max()] if self.since and len(grids) > 1 else []
            )
            worst = max(worst, np.abs(field(*points) - wanted).max() / max([np.abs(wanted).max(), *start]))
        return worst

    def final_l2_error(self, solution, name="u"):
        """Return the L2 error at t_end, relative to the solution there."""
        nodes, weights = np.polynomial.legendre.leggauss(200)
        xs = np.interp(nodes, (-1, 1), self.domain)
        wanted = self.exact[name](xs, self.t_end)
        return np.sqrt(
            weights @ abs(solution[name](xs, self.t_end) - wanted) ** 2 / (weights @ abs(wanted) ** 2)
        )

    def check(self, bound=1e-10, **options):
        """Solve, and assert that the error is within the bound and within three times the estimate.

        An estimate of rounding errors is only right in its order of magnitude.
        """
        solution = self.solve(**options)
        error = self.error(solution)
        assert error <= bound
        assert error <= (10 if solution.error_estimate < 1e-11 else 3) * solution.error_estimate
        return solution


def sine_series(coefficient, terms=400):
    """Return the solution of u_t = u_xx on [0, 1] with zero ends, from the sine coefficients of its start."""
    k = np.pi * np.arange(1, terms + 1)
    weights = coefficient(k)
    return lambda x, t: np.einsum(
        "...k,...k",
        weights * np.sin(k * np.asarray(x)[..., None]),
        np.exp(-(k**2) * np.asarray(t)[..., None]),
    )
