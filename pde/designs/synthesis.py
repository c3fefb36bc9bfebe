"""The designs that can be asked for. Each searches for a law, and then proves the loop that it closes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs

from opvar.support.arguments import is_whole
from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import progress, report
from pde.designs.controllers import OutputFeedback, Regulator, StateFeedback
from pde.designs.explicit import conserved_rate, read_plant
from pde.designs.gains import Gain
from pde.designs.observers import Observation
from pde.designs.results import Design
from pde.designs.search import NoDesign, Search
from pde.designs.tasks import Task
from pde.errors import EquationError, PdeError
from pde.proofs.analysis import h2_norm, hinf_gain, stability
from pde.proofs.options import check_work, positive
from pde.proofs.plant import Names, chosen
from pde.system import System

BUDGET = 30.0
# Gains grow without bound at an H-infinity optimum. Near an H2 optimum only the kernels' degree grows.
HINF_SLACK, H2_SLACK, LQR_SLACK = 0.05, 0.002, 1e-4
MOST_ORDER = 100
# A proved value this near to the search's own cannot be bettered by another proof.
_TIGHT = 1.005
# A design is far from the optimum past this many slacks, and at least this share.
_FAR_SLACKS, _FAR = 3, 0.01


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


class Kind(NamedTuple):
    task: type[Task]
    h2: bool
    quantity: str


KINDS = {
    "hinf_controller": Kind(StateFeedback, False, "the closed loop's H-infinity gain"),
    "h2_controller": Kind(StateFeedback, True, "the closed loop's H2 norm"),
    "lqr": Kind(Regulator, True, ""),
    "hinf_observer": Kind(Observation, False, "the H-infinity gain from the disturbances to the errors"),
    "h2_observer": Kind(Observation, True, "the H2 norm from the disturbances to the errors"),
}


def task_of(name: str, plant: Any, control: Names, measured: Names, rate: Any = None) -> Task:
    """Return the task of the design with this name, or refuse a plant that lacks one of its signals."""
    rows, kind = read_plant(plant, name), KINDS[name].task
    controls = _signals(plant, control, plant.inputs, "input")
    sensors = _signals(plant, measured, plant.outputs, "output")
    disturbed = len(controls) < len(plant.inputs)
    if kind is Observation and not (sensors and disturbed):
        raise EquationError(
            f"{name} needs a measured output and a disturbance, as in "
            'System(..., inputs=["w"], outputs={"y": "u(1, t) + 0.1*w(t)"}) with measured="y"'
        )
    if kind is not Observation and not (
        controls and (disturbed or kind is Regulator) and len(sensors) < len(plant.outputs)
    ):
        raise EquationError(
            f"{name} needs a control{', another input as the disturbance,' * (kind is not Regulator)} and an "
            f"output to keep small{' beside the measured ones' * bool(sensors)}, as in "
            'System(..., inputs=["w", "f"], outputs={"z": "u", "effort": "0.1*f(t)"}) with control="f"'
        )
    kind = OutputFeedback if kind is StateFeedback and sensors else kind
    return kind(plant, rows, controls, sensors, conserved_rate(rows) if rate is None else rate)


def _signals(plant: System, names: Names, known: Mapping[str, Any], role: str) -> list[str]:
    vectors = {name: parts for name, parts in plant.model.vectors.items() if parts[0] in known}
    wanted = plant.model.components(chosen(names or (), [*vectors, *known], role))
    for name, parts in vectors.items():
        if 0 < len(set(parts) & set(wanted)) < len(parts):
            raise EquationError(f"a design takes the {role} {name} as a whole", f"split it into two {role}s")
    return [name for name in known if name in wanted]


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
    goal = task.goal(KINDS[name].h2, slack, order)
    best = Design(quantity=_quantity(name, task), reason="")
    with progress(name):
        try:
            search = Search(task.ports, goal, left)
            optimum = (
                Search(task.cost_ports, goal, left).optimum ** 2
                if isinstance(task, Regulator)
                else search.optimum
            )
            best = _best_proved(name, task, search, left, solver) or attrs.evolve(
                best, reason=_none_stable(order)
            )
        except NoDesign as error:
            return attrs.evolve(best, reason=str(error))
        except OverBudget as error:
            return attrs.evolve(
                best, reason=f"the Riccati equations need a budget above {error.needed:.3g}; raise it tenfold"
            )
    return attrs.evolve(best, optimum=min(optimum, best.value), reason=_verdict(best, optimum, search, goal))


def _quantity(name: str, task: Task) -> str:
    return task.quantity if isinstance(task, Regulator) else KINDS[name].quantity


def _none_stable(order: int | None) -> str:
    if order is None:
        return "no simple law was found that makes the loop stable; raise budget or slack"
    return (
        f"no controller of order {order} was found that makes the loop stable; raise order, or leave it out"
    )


def _best_proved(name: str, task: Task, search: Search, budget: Budget, solver: str | None) -> Design | None:
    """Prove one law after another, until a proof comes as low as its law allows."""
    best, tried = None, []
    for law in search.laws():
        gain = task.gain(law)
        if gain in tried or (best is not None and best.certified and best.value <= law.norm):
            continue
        tried.append(gain)
        report(note="proving the closed loop")
        share = budget.left / 2
        found = proved(name, task, gain, share, solver)
        best = found if best is None or found.value < best.value else best
        if found.certified and (isinstance(task, Regulator) or found.value <= _TIGHT * law.norm):
            break
        budget.spend(share)
    return best


def unproved(name: str, task: Task, gain: Gain) -> Design:
    """Return the fields of a design that follow from its gain."""
    sources, targets = (tuple(entry.name for entry in side) for side in (gain.sources, gain.targets))
    operator = gain.operator(task.rows.domain)
    return Design(
        quantity=_quantity(name, task),
        reason="",
        gain=operator,
        sources=sources,
        targets=targets,
        **task.systems(gain),
    )


def proved(name: str, task: Task, gain: Gain, budget: float, solver: str | None) -> Design:
    design = unproved(name, task, gain)
    loop = design.closed_loop
    try:
        stable = stability(loop, budget=budget, solver=solver)
        if not stable:
            return attrs.evolve(design, reason=f"for the closed loop {stable.reason}")
        system = task.cost_system(loop) if isinstance(task, Regulator) else loop
        bound = (h2_norm if KINDS[name].h2 else hinf_gain)(system, budget=budget, solver=solver)
    except PdeError as error:
        return attrs.evolve(design, reason=f"the closed loop cannot be analysed: {error}")
    power = 2 if isinstance(task, Regulator) else 1
    return attrs.evolve(
        design,
        stability=stable,
        certificate=bound.certificate,
        value=bound.value**power,
        estimate=bound.estimate and bound.estimate**power,
        reason=f"for the closed loop {bound.reason}",
    )


def _verdict(design: Design, optimum: float, search: Search, goal: Any) -> str:
    if not design.certified:
        return design.reason
    if not optimum:
        return "the loop is stable"
    excess = max(design.value / optimum - 1, 0)
    text = f"the loop is stable, and {100 * excess:.2g}% above the optimum {optimum:.6g}"
    if excess > max(_FAR_SLACKS * goal.slack, _FAR):
        text += ". That is far from the optimum"
    return text
