"""How the time of to_pie() grows with the number of states, and what a new parameter value costs.

Run: python -m benchmarks.conversion
"""

from functools import partial

from sympy.core.cache import clear_cache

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
    for label, dense in (("to its neighbours", False), ("to every other", True)):
        makers = (partial(coupled, count, dense=dense) for count in (5, 20))
        few, many = in_turns([partial(first_conversion, make) for make in makers], 5)
        rows.append([label, 1e3 * few, 1e3 * many, many / few])
    report(
        "Conversion of coupled states",
        ["each state is coupled", "5 states, ms", "20 states, ms", "ratio"],
        rows,
    )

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
