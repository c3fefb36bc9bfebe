"""How the time of to_pie() grows with the number of states, and what steep coefficients cost.

Run: python -m benchmarks.conversion
"""

import math
from functools import partial

import numpy as np
from sympy.core.cache import clear_cache

import galerkin
import pde
from benchmarks.measure import best_time, in_turns, report
from pde.conversion import assembly

EXAMPLE_1A = "u_t = nu*u_xx; u(-1, t) = sin(t); u_x(1, t) = cos(t)"


def coupled(count: int, *, dense: bool) -> pde.System:
    """Reaction and diffusion, with each state coupled to all or to its neighbours, and at one end."""
    lines = []
    for i in range(count):
        others = range(count) if dense else {(i + step) % count for step in (-1, 0, 1)}
        lines.append(f"u{i}_t = {i + 1}*u{i}_xx" + "".join(f" + {i * j % 7 + 1}*x*u{j}" for j in others))
        lines += [f"u{i}(0, t) = 0", f"u{i}_x(1, t) + u{(i + 1) % count}(1, t)/2 = sin(t)"]
    return pde.System(lines, domain=(0, 1))


def delayed(count: int) -> pde.System:
    """A delay equation with two full matrices."""
    A, Ad = np.random.default_rng(0).normal(size=(2, count, count))
    return pde.System("z_t(t) = A@z(t) + Ad@z(t - 1)", parameters={"A": A, "Ad": Ad})


def steep(rate: int) -> pde.System:
    """Two states whose coefficients are a front and its derivatives."""
    front = f"tanh({rate}*(x - 0.5))"
    equations = [f"u_t = dx((2 + {front})*u_x) + dxx({front})*v", f"v_t = v_xx + dx({front})*u_x + {front}*v"]
    return pde.System([*equations, "u(0, t) = u(1, t) = v(0, t) = v(1, t) = 0"], domain=(0, 1))


def forget() -> None:
    assembly.clear_caches()
    clear_cache()


def first_conversion(make) -> float:
    """Return the time to convert a system that is parsed but has not been converted before."""
    systems = []

    def prepare() -> None:
        systems.append(make())
        forget()

    return best_time(lambda: systems.pop().to_pie(), before=prepare, repeats=3)


def main() -> None:
    rows = []
    kinds = {
        "reaction and diffusion, neighbours coupled": partial(coupled, dense=False),
        "reaction and diffusion, all coupled": partial(coupled, dense=True),
        "a delay, all coupled": delayed,
    }
    for label, make in kinds.items():
        few, many = (first_conversion(partial(make, count)) for count in (25, 50))
        rows.append([label, few, many, math.log2(many / few)])
    report(
        "Conversion of coupled states", ["system", "25 states, s", "50 states, s", "power of growth"], rows
    )
    times = [
        [
            f"tanh({rate}*(x - 0.5))",
            best_time(partial(galerkin.eigenvalues, steep(rate)), before=forget, repeats=3),
        ]
        for rate in (30, 300, 3000)
    ]
    report("Six eigenvalues of two states with a steep coefficient", ["front", "s"], times)

    def heat() -> pde.System:
        return pde.System(EXAMPLE_1A, domain=(-1, 1), parameters={"nu": 0.5})

    system, values, changed = heat(), iter(range(1, 100)), []

    def after_subs() -> float:
        system.to_pie()
        changed.extend(system.subs({"nu": next(values)}) for _ in range(3))
        return best_time(lambda: changed.pop().to_pie(), repeats=3)

    first, again = in_turns([partial(first_conversion, heat), after_subs], 20)
    header = ["first conversion, ms", "after subs, ms", "ratio"]
    report("Conversion of Example 1a", header, [[1e3 * first, 1e3 * again, first / again]])


if __name__ == "__main__":
    main()
