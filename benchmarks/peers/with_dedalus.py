"""The race's problems in Dedalus.

Boundary data that depends on time is a state of its own, on the implicit side: on the explicit side the
Runge-Kutta steppers lose their order.
"""

import logging
from typing import Any

import dedalus.public as d3
import numpy as np

from . import problems
from .problems import PROBLEMS, Ladder

logging.disable(logging.WARNING)


class Line:
    """A Chebyshev basis with the fields and tau terms of one problem."""

    def __init__(self, size: int, bounds: tuple[float, float], dtype: type = float) -> None:
        self.coordinate = d3.Coordinate("x")
        self.distributor = d3.Distributor(self.coordinate, dtype=dtype)
        self.basis = d3.Chebyshev(self.coordinate, size=size, bounds=bounds)
        self.x = self.distributor.local_grid(self.basis)
        self.unknowns: list[Any] = []
        self.names: dict[str, Any] = {"dx": lambda field: d3.Differentiate(field, self.coordinate)}

    def field(self, name: str, values: Any = 0, *, scalar: bool = False, known: bool = False) -> Any:
        field = self.distributor.Field(name=name, bases=None if scalar else self.basis)
        field["g"] = values
        self.names[name] = field
        self.unknowns += [] if known else [field]
        return field

    def add_taus(self, order: int, lift: int) -> None:
        basis = self.basis.derivative_basis(lift)
        lifts = [d3.Lift(self.field(f"tau{k}", scalar=True), basis, -k) for k in range(1, order + 1)]
        self.names["taus"] = sum(lifts[1:], lifts[0])

    def evolve(self, name: str, equations: list[str], stepper: str, steps: int) -> tuple[Any, Any]:
        time = self.field("t", scalar=True, known=True)
        problem = d3.IVP(self.unknowns, time=time, namespace={**vars(problems), **self.names})
        for equation in equations:
            problem.add_equation(equation)
        solver = problem.build_solver(getattr(d3, stepper), enforce_real_cadence=10**9)
        for _ in range(steps):
            solver.step(PROBLEMS[name].t_end / steps)
        self.names["u"].change_scales(1)
        return self.x, self.names["u"]["g"]


def heat(stepper: str, steps: int) -> tuple[Any, Any]:
    line = Line(24, (-1, 1))
    line.field("u", problems.heat(line.x, 0))
    line.field("g", 1, scalar=True)
    line.add_taus(2, 2)
    line.names.update(left=problems.heat(-1, 0), right=problems.heat_slope(1, 0))
    equations = [
        "dt(u) - NU*dx(dx(u)) + taus = 0",
        "dt(g) + NU*K**2*g = 0",
        "u(x=-1) - left*g = 0",
        "dx(u)(x=1) - right*g = 0",
    ]
    return line.evolve("heat", equations, stepper, steps)


def wave(stepper: str, steps: int) -> tuple[Any, Any]:
    line = Line(14, (-1, 1))
    line.field("u", np.sin(line.x))
    line.field("v", -problems.SPEED * np.cos(line.x))
    line.add_taus(2, 1)  # in the second derivative's basis the taus make unstable modes
    equations = ["dt(u) - v = 0", "dt(v) - SPEED**2*dx(dx(u)) + taus = 0", "v(x=1) + SPEED*dx(u)(x=1) = 0"]
    if stepper == "SBDF4":
        # A multistep scheme keeps its order with explicit data, and its rough start leaves by the outflow.
        equations += ["u(x=-1) = np.sin(-1 - SPEED*t)"]
    else:
        line.field("g", np.sin(-1), scalar=True)
        line.field("h", -np.cos(-1), scalar=True)
        equations += ["u(x=-1) - g = 0", "dt(g) - SPEED*h = 0", "dt(h) + SPEED*g = 0"]
    return line.evolve("wave", equations, stepper, steps)


def beam(stepper: str, steps: int) -> tuple[Any, Any]:
    line = Line(24, (0, 2))
    line.field("u", problems.beam(line.x, 0))
    line.field("v")
    line.add_taus(4, 0)  # in a derivative's basis the taus make unstable modes
    equations = [
        "dt(u) - v = 0",
        "dt(v) + STIFFNESS*dx(dx(dx(dx(u)))) + taus = 0",
        *("u(x=0) = 0", "dx(u)(x=0) = 0", "dx(dx(u))(x=2) = 0", "dx(dx(dx(u)))(x=2) = 0"),
    ]
    return line.evolve("beam", equations, stepper, steps)


def flow(size: int) -> tuple[Any, Any]:
    line = Line(size, (-1, 1), complex)
    u, dx = line.field("u"), line.names["dx"]
    line.field("U", 1 - line.x**2, known=True)
    line.add_taus(4, 2)
    rate = line.field("rate", scalar=True, known=True)
    names = {**line.names, "R": problems.REYNOLDS, "w": dx(dx(u)) - u}
    problem = d3.EVP(line.unknowns, eigenvalue=rate, namespace=names)
    problem.add_equation("rate*w - (dx(dx(w)) - w)/R + 1j*U*w + 2j*u + taus = 0")
    for condition in ("u(x=-1) = 0", "u(x=1) = 0", "dx(u)(x=-1) = 0", "dx(u)(x=1) = 0"):
        problem.add_equation(condition)
    solver = problem.build_solver()
    solver.solve_dense(solver.subproblems[0])
    rates = solver.eigenvalues[np.abs(solver.eigenvalues) < 2]  # the tau method has large spurious ones
    return 0, rates[rates.real.argmax()]


def front(stepper: str, size: int, steps: int) -> tuple[Any, Any]:
    line = Line(size, (0, 1))
    line.field("u", problems.front(line.x, 0))
    line.add_taus(2, 2)
    equations = ["dt(u) - VISCOSITY*dx(dx(u)) + taus = -dx(u*u)/2", "u(x=0) = 1", "u(x=1) = 0"]
    return line.evolve("front", equations, stepper, steps)


def _doubling(stepper: str, steps: int) -> list[tuple[str, int]]:
    return [(stepper, steps * 2**k) for k in range(12)]


_FRONT = [(384, 250), (512, 500), (768, 1000), (1024, 2000), (1152, 4000), (1280, 8000), (1536, 16000)]
LADDERS = [
    Ladder("heat", "RK443", heat, _doubling("RK443", 10)),
    Ladder("wave", "RK443", wave, _doubling("RK443", 2000)[:4]),
    Ladder("wave", "SBDF4", wave, [("SBDF4", int(45_000 * 1.5**k)) for k in range(5)]),
    Ladder("beam", "RK443", beam, _doubling("RK443", 40)),
    Ladder("flow", "dense", flow, [(size,) for size in range(40, 101, 4)]),
    Ladder("front", "RK443", front, [("RK443", *rung) for rung in _FRONT]),
]
