"""The kinds of design by name, and the checks of the signals that each needs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pde.designs.controllers import OutputFeedback, Regulator, StateFeedback
from pde.designs.explicit import conserved_rate, read_plant
from pde.designs.observers import Observation
from pde.designs.tasks import Task
from pde.errors import EquationError
from pde.proofs.options import Names, chosen
from pde.system import System

# The task of each design, and whether its norm is that of H2.
KINDS: dict[str, tuple[type[Task], bool]] = {
    "hinf_controller": (StateFeedback, False),
    "h2_controller": (StateFeedback, True),
    "lqr": (Regulator, True),
    "hinf_observer": (Observation, False),
    "h2_observer": (Observation, True),
}


def task_of(name: str, plant: Any, control: Names, measured: Names, rate: Any = None) -> Task:
    """Return the task of the design with this name, or refuse a plant that lacks one of its signals."""
    rows, (kind, h2) = read_plant(plant, name), KINDS[name]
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
    return kind(name, h2, plant, rows, controls, sensors, conserved_rate(rows) if rate is None else rate)


def _signals(plant: System, names: Names, known: Mapping[str, Any], role: str) -> list[str]:
    vectors = {name: parts for name, parts in plant.model.vectors.items() if parts[0] in known}
    wanted = plant.model.components(chosen(names or (), [*vectors, *known], role))
    for name, parts in vectors.items():
        if 0 < len(set(parts) & set(wanted)) < len(parts):
            raise EquationError(f"a design takes the {role} {name} as a whole", f"split it into two {role}s")
    return [name for name in known if name in wanted]
