"""Steps for the equations on a box: Radau IIA with all stages solved together, or exact ones by modes."""

import math
from typing import NamedTuple

import numpy as np

from galerkin.box.axes import contract
from galerkin.box.equations import BoxEquations, Values
from galerkin.box.modes import Pencil
from galerkin.box.solver import NotConverged, Stages
from galerkin.integrators.past import Past
from galerkin.integrators.problem import Delay
from galerkin.integrators.steps import Steps
from galerkin.integrators.tableau import tableau
from galerkin.methods.tensor.readout import Readout
from pde.errors import EquationError

# With coefficients that vary in time, a step with more iterations than this renews the preconditioner.
_STALE = 8
# Modes stand for the solution only if the error of their diagonal form is below this share of tol.
_DEFECT_SHARE = 0.05


class Variation(NamedTuple):
    """Whether the coefficients of one side of the equations depend on time."""

    varying: bool


class BoxDae:
    """The equations at one degree with their initial data, as `MethodOfLines` reads them.

    Attributes:
        pencil: the equations without data, at t = 0.
        jets: the states and their time derivatives at t = 0, each ``[1, unknown]``, without the conditions.
        start: the part of the states that cannot jump, which the march compares with the first stages.
    """

    def __init__(self, equations: BoxEquations, readout: Readout) -> None:
        box, self.equations, self.readout, self.size = equations.box, equations, readout, equations.size
        self.pencil = Pencil(equations)
        self.left = self.right = Variation(equations.problem.varying)
        self._orders = {name: box.time_order(name) for name in box.states}
        self.jets = [
            np.hstack([self._initial(name, rate).reshape(1, -1) for name in box.states])
            for rate in range(max(equations.problem.time_order, 1))
        ]
        self._continuous = {
            name: [
                basis and basis.to_series[:, : basis.free] @ basis.projection(basis.free) @ basis.table()
                for basis in equations.own_bases(name)
            ]
            for name, row in box.equations.items()
            if any(term.dt and term.name == name for term in row.terms)
        }
        self.start = self.continuous(self.jets[0])[0]

    def _initial(self, name: str, rate: int) -> np.ndarray:
        equations, box = self.equations, self.equations.box
        if rate >= self._orders[name]:
            return np.zeros(equations.shapes[name])
        if (name, rate) not in box.initial:
            places = ", ".join([*map(str, box.states[name]), "0"])
            raise EquationError(
                "initial data is missing", f"add an equation {name}{'_t' * rate}({places}) = ..."
            )
        return equations.project(
            name, equations.on_grid(box.states[name], box.initial[name, rate], np.zeros(1))
        )

    def continuous(self, states: np.ndarray) -> np.ndarray:
        """Return the series of the projection of each differentiated state on its test functions."""
        views = self.equations.split(states)
        parts = [
            contract(views[name], each).reshape(len(states), -1) for name, each in self._continuous.items()
        ]
        return np.hstack([np.zeros((len(states), 1)), *parts])


class BoxRadau:
    """Collocates the states. With D the derivative at the nodes, ``u' = D (u - u(0))`` and likewise u''."""

    batch, work = 1, 0.0

    def __init__(self, dae: BoxDae, stages: int, direct: bool) -> None:
        self.tableau, self.solver = tableau(stages), dae.pencil.solver
        self.solver.direct = direct
        self._dae, self._equations = dae, dae.equations
        self._jets = self._next = dae.jets
        self._iterations = 0
        rows = [*self._equations.equations, *self._equations.conditions, *dae.readout.rows.values()]
        keys = dict.fromkeys(term.key for row in rows for term in row.terms)
        self._highest = max((key[1] for key in keys), default=0)
        self._lagged = [key for key in keys if key[2]]
        self._past = Past(tuple(self._delay(name, lag) for name, _, lag in self._lagged), self.tableau)
        self._from_series = {
            name: [basis and np.linalg.pinv(basis.to_series) for basis in self._equations.own_bases(name)]
            for name, _, _ in self._lagged
        }

    def _delay(self, name: str, lag: float) -> Delay:
        equations, readout, box = self._equations, self._dae.readout, self._equations.box
        before = box.history.get(name, box.initial.get((name, 0)))
        if before is None:
            raise EquationError(f"the past of {name} is missing", f'give history={{"{name}": ...}}')
        rows = next(each.rows for each in readout.quantities if each.name == name)

        def history(times: np.ndarray) -> np.ndarray:
            return readout.series(name, equations.on_grid(box.states[name], before, times))

        return Delay(lag, np.arange(rows.start, rows.stop), history)

    def _delayed(self, nodes: np.ndarray, step: float) -> Values:
        if not self._lagged:
            return {}
        series, values = self._past.delayed(nodes, step)[0], {}
        for key in self._lagged:
            shape = [1 if matrix is None else matrix.shape[1] for matrix in self._from_series[key[0]]]
            own, series = np.split(series, [math.prod(shape)], axis=1)
            values[key] = contract(own.reshape(-1, *shape), self._from_series[key[0]])
        return values

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        equations, solver, nodes = self._equations, self.solver, times[0]
        timing, rows, delayed = Stages(len(nodes), step), solver.rows(nodes), self._delayed(nodes, step)
        if equations.problem.varying and solver.iterations > self._iterations + _STALE:
            solver.freeze([each._replace(known=None) for each in rows])
        self._iterations = solver.iterations

        def jets(increments: np.ndarray | None) -> list[np.ndarray]:
            change = np.zeros((len(nodes), equations.size)) if increments is None else increments
            found = [self._jets[0] + change]
            for order in range(1, self._highest + 1):
                found.append(timing.derivative(change))
                # A derivative that no equation holds has no start; its own polynomial gives one.
                first = self._jets[order] if order < len(self._jets) else self.tableau.to_start @ found[-1]
                change = found[-1] - first
            return found

        def values(own: list[np.ndarray]) -> Values:
            views = enumerate(map(equations.split, own))
            return {**delayed, **{(name, k, 0.0): each for k, view in views for name, each in view.items()}}

        try:
            increments = solver.solve(
                timing, rows, lambda x: equations.residual(rows, values(jets(x)), len(nodes)), self._jets[0]
            )
        except NotConverged:
            return None
        finally:
            self.work = equations.work
        found = jets(increments)
        self._next = [each[-1:] for each in found[: len(self._jets)]]
        continuous = self._dae.continuous(found[0])
        return Steps(self._dae.readout(found[0], values(found), nodes)[None], continuous[-1:], continuous)

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        self._jets = self._next
        self._past.extend(stops, coefficients)

    def restart(self) -> None:
        """Do nothing: the states and the past stay valid across a jump of the data."""


class ModalSteps:
    """Samples ``u = sum of amplitude * exp(λ t) * mode``, for equations that separate and have no data."""

    batch, work = 1, 0.0

    def __init__(self, dae: BoxDae, stages: int) -> None:
        self.tableau, self.solver, self._dae = tableau(stages), dae.pencil.solver, dae
        equations, modal = dae.equations, self.solver.modal
        rates = {(name, 1, 0.0): each for name, each in equations.split(dae.jets[0]).items()}
        stiffness, mass = modal.diagonals
        self._amplitudes = modal.forward(equations.residual(dae.pencil.rows, rates, 1)) / mass
        self._rates, self._real = -stiffness / mass, dae.pencil.real and np.isrealobj(dae.jets[0])
        self._orders = {0, *(term.key[1] for row in dae.readout.rows.values() for term in row.terms)}
        self.solver.noise = dae.pencil.defect

    @staticmethod
    def fits(dae: BoxDae, tol: float) -> bool:
        problem, box = dae.equations.problem, dae.equations.box
        return (
            problem.time_order == 1
            and not (problem.varying or any(row.known != 0 for row in box.rows))
            and not any(term.lag for row in box.readouts.values() for term in row.terms)
            and dae.pencil.defect <= _DEFECT_SHARE * tol
            and bool(dae.pencil.solver.modal.diagonals[1].all())
        )

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        dae, nodes = self._dae, times[0]
        amplitudes = self._amplitudes * np.exp(nodes[:, None] * self._rates)
        jets = {k: self.solver.modal.backward(self._rates**k * amplitudes) for k in self._orders}
        jets = {k: jet.real if self._real else jet for k, jet in jets.items()}
        views = {k: dae.equations.split(jet) for k, jet in jets.items()}
        values = {(name, k, 0.0): each for k, view in views.items() for name, each in view.items()}
        continuous = dae.continuous(jets[0])
        dae.equations.work += 40 * amplitudes.size
        self.work = dae.equations.work
        return Steps(dae.readout(jets[0], values, nodes)[None], continuous[-1:], continuous)

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        """Do nothing: each step begins from t = 0."""

    def restart(self) -> None:
        """Do nothing, likewise."""
