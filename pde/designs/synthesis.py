"""The designs that can be asked for. Each searches for a law, and then proves the loop that it closes."""

from __future__ import annotations

import math
from typing import Any

from opvar.support.arguments import is_whole
from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import progress, report
from pde.designs.controllers import Regulator
from pde.designs.files import Record
from pde.designs.kinds import task_of
from pde.designs.results import Design, proved_design
from pde.designs.search import LawSearch, NoDesign
from pde.designs.tasks import Task
from pde.errors import EquationError, PdeError
from pde.proofs.analysis import h2_norm, hinf_gain, stability
from pde.proofs.options import Names, check_work, positive
from pde.system import System

BUDGET = 30.0
# Gains grow without bound at an H-infinity optimum. Near an H2 optimum only the kernels' degree grows.
HINF_SLACK, H2_SLACK, LQR_SLACK = 0.05, 0.002, 1e-6
MOST_ORDER = 100
# A proved value this near to the search's own cannot be bettered by another proof.
_TIGHT = 1.005
# The proofs of one law get the first share of what is left of the budget, and stability the second of that.
_PROOF_SHARE, _STABILITY_SHARE = 0.8, 0.25


def hinf_controller(
    plant: System,
    *,
    control: Names,
    measured: Names = None,
    order: int | None = None,
    slack: float = HINF_SLACK,
    budget: float = BUDGET,
    solver: str | None = None,
) -> Design:
    """Find a law for the `control` inputs that makes the gain from the other inputs to the outputs small.

    It is a state feedback; or, given `measured` outputs, a controller with `order` states that reads those.
    The design aims at ``1 + slack`` times the optimum, and ``value`` is the proved gain of ``closed_loop``.
    """
    return _designed("hinf_controller", plant, control, measured, order, slack, budget, solver)


def h2_controller(
    plant: System,
    *,
    control: Names,
    measured: Names = None,
    order: int | None = None,
    slack: float = H2_SLACK,
    budget: float = BUDGET,
    solver: str | None = None,
) -> Design:
    """Do as `hinf_controller` does, for the H2 norm. With `measured` outputs this is LQG control."""
    return _designed("h2_controller", plant, control, measured, order, slack, budget, solver)


def lqr(
    plant: System,
    *,
    control: Names,
    slack: float = LQR_SLACK,
    budget: float = BUDGET,
    solver: str | None = None,
) -> Design:
    """Find the state feedback that makes the integral of the squared outputs least, from any start.

    ``value`` bounds that cost from the plant's initial data; if there are none, after unit impulses.
    """
    return _designed("lqr", plant, control, None, None, slack, budget, solver)


def hinf_observer(
    plant: System,
    *,
    measured: Names,
    control: Names = (),
    slack: float = HINF_SLACK,
    budget: float = BUDGET,
    solver: str | None = None,
) -> Design:
    """Find an observer that estimates the other outputs, or else the states, from the `measured` ones.

    It knows the `control` inputs; the others are disturbances. The result's ``closed_loop`` is the system of
    the errors, and ``value`` bounds its gain.
    """
    return _designed("hinf_observer", plant, control, measured, None, slack, budget, solver)


def h2_observer(
    plant: System,
    *,
    measured: Names,
    control: Names = (),
    slack: float = H2_SLACK,
    budget: float = BUDGET,
    solver: str | None = None,
) -> Design:
    """Do as `hinf_observer` does, for the H2 norm. This is the Kalman filter for white disturbances."""
    return _designed("h2_observer", plant, control, measured, None, slack, budget, solver)


def _designed(
    name: str,
    plant: System,
    control: Names,
    measured: Names,
    order: Any,
    slack: float,
    budget: float,
    solver: str | None,
) -> Design:
    check_work(budget, solver)
    slack, task, left = positive("slack", slack), task_of(name, plant, control, measured), Budget(budget)
    if order is not None and not task.sensors:
        raise EquationError(
            "order is that of a controller for output feedback", "name its inputs by measured="
        )
    if order is not None and not is_whole(order, 0, MOST_ORDER):
        raise EquationError(f"order must be a whole number from 0 to {MOST_ORDER}, not {order!r}")
    goal = task.goal(slack, order)
    with progress(name):
        try:
            search = LawSearch(task.ports, goal, left)
            optimum = search.optimum
            if isinstance(task, Regulator):
                optimum = LawSearch(task.cost_ports, goal, left).optimum ** 2
            return _best_proved(task, search, optimum, left, solver)
        except NoDesign as error:
            return Design(quantity=task.quantity, reason=str(error))
        except OverBudget as error:
            needed = math.ceil(error.needed + BUDGET)
            return Design(
                quantity=task.quantity, reason=f"the search would pass its budget; give budget={needed}"
            )


def _best_proved(task: Task, search: LawSearch, optimum: float, budget: Budget, solver: str | None) -> Design:
    """Prove one law after another, until a proof comes as low as its law allows."""
    best, tried = None, []
    for law in search.laws():
        gain = task.gain(law)
        if gain in tried or (best is not None and best.value <= law.norm):
            continue
        tried.append(gain)
        report(note="proving the closed loop")
        share = budget.left * _PROOF_SHARE
        found = _proved(Record(task, gain, optimum, search.goal.slack), share, solver)
        best = found if best is None or found.value < best.value else best
        if found.certified and (isinstance(task, Regulator) or found.value <= _TIGHT * law.norm):
            break
        budget.spend(share)
    if best is not None:
        return best
    order = search.goal.order
    law_text, remedy = ("simple law", "slack") if order is None else (f"controller of order {order}", "order")
    reason = f"no {law_text} was found that makes the loop stable; raise {remedy} or budget"
    return Design(quantity=task.quantity, reason=reason, optimum=optimum)


def _proved(record: Record, budget: float, solver: str | None) -> Design:
    task = record.task
    try:
        loop = record.systems["closed_loop"]
        stable = stability(loop, budget=budget * _STABILITY_SHARE, solver=solver)
        norm, rest = h2_norm if task.h2 else hinf_gain, budget * (1 - _STABILITY_SHARE)
        bound = norm(task.bounded_system(loop), budget=rest, solver=solver) if stable else None
    except PdeError as error:
        return Design(
            quantity=task.quantity,
            reason=f"the closed loop cannot be analysed: {error}",
            optimum=record.optimum,
        )
    return proved_design(record, stable, bound)
