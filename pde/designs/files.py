"""Designs as JSON data. A file holds the plant and the gain; every system is built again from those two."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import attrs
from sympy import Expr

from opvar.errors import FileFormatError
from opvar.expressions import parse_expression, s, x
from opvar.expressions.text import decimal_formula
from opvar.support.files import JsonFormat, checked, field
from pde.designs.gains import Gain, GainTerm
from pde.designs.kinds import KINDS, task_of
from pde.designs.tasks import Task
from pde.pie_parts import Component
from pde.proofs.claims import Kind
from pde.proofs.files import MAX_BYTES, MAX_ROWS, Saved, saved_from_data
from pde.proofs.options import ports
from pde.proofs.results import Result
from pde.system import System, system_data, system_from_data


@attrs.frozen(eq=False, slots=False)
class Record:
    """What decides a design, apart from its proofs. The `optimum` and the `slack` are only reported."""

    task: Task
    gain: Gain
    optimum: float
    slack: float

    @cached_property
    def systems(self) -> dict[str, Any]:
        return self.task.systems(self.gain)


class SavedDesign(NamedTuple):
    """The contents of a file. The two proofs are about the loop that the gain closes, and not yet checked."""

    record: Record
    stability: Saved
    bound: Saved


def design_data(record: Record, stability: Result, bound: Result) -> dict[str, Any]:
    task, gain = record.task, record.gain
    terms = [
        [gain.targets.index(target), gain.sources.index(source), decimal_formula(factor), local]
        for target, source, factor, local in gain.terms
    ]
    return {
        "design": task.name,
        "plant": system_data(task.plant),
        "control": list(task.controls),
        "measured": list(task.sensors),
        "law": record.systems["law"].splitlines(),
        "optimum": float(record.optimum),
        "slack": record.slack,
        "conserved rate": decimal_formula(task.rate),
        "gain": {
            "targets": _entries_data(gain.targets),
            "sources": _entries_data(gain.sources),
            "terms": terms,
        },
        "stability": _proof_data(stability),
        "bound": _proof_data(bound),
    }


def _entries_data(entries: tuple[Component, ...]) -> list[list[str]]:
    return [[entry.name, *map(decimal_formula, entry.piece or ())] for entry in entries]


def _proof_data(proof: Result) -> dict[str, Any]:
    data = proof.to_data()
    return {"claim": data["claim"], "witness": data["witness"]}


def saved_design(data: Any) -> SavedDesign:
    if (name := field(data, "design", str)) not in KINDS:
        raise FileFormatError(f'"design" must be one of {list(KINDS)}')
    plant, rate = system_from_data(field(data, "plant", dict)), _formula(field(data, "conserved rate", str))
    if not (rate.is_Rational and rate > 0):
        raise FileFormatError('"conserved rate" must be a positive number')
    task = task_of(name, plant, field(data, "control", list), field(data, "measured", list), rate)
    optimum, slack = (float(_number(data, key)) for key in ("optimum", "slack"))
    record = Record(task, _gain(field(data, "gain", dict)), optimum, slack)
    if _without_spaces(field(data, "law", list)) != _without_spaces(record.systems["law"].splitlines()):
        raise FileFormatError("the law is not the one that the gain gives")
    loop = record.systems["closed_loop"]
    stability = _proof(field(data, "stability", dict), loop, Kind.EXPONENTIAL)
    bound = _proof(field(data, "bound", dict), task.bounded_system(loop), Kind.H2 if task.h2 else Kind.HINF)
    return SavedDesign(record, stability, bound)


DESIGN_FILE = JsonFormat("pde design", 1, saved_design, "a design", "the save method of a design", MAX_BYTES)


def _number(data: dict[str, Any], key: str) -> float:
    value: Any = data.get(key)
    if type(value) not in (int, float) or not 0 <= value < 1e300:
        raise FileFormatError(f'"{key}" must be a number that is not negative')
    return value


def _formula(text: Any, **names: Expr) -> Expr:
    return parse_expression(checked(text, str, "a formula"), names)


def _without_spaces(lines: list[Any]) -> list[str]:
    return ["".join(checked(line, str, "a line of the law").split()) for line in lines]


def _gain(data: dict[str, Any]) -> Gain:
    targets, sources = (_entries(field(data, key, list)) for key in ("targets", "sources"))
    terms = []
    for term in field(data, "terms", list):
        match term:
            case [int(row), int(column), str(text), bool(local)] if 0 <= row < len(
                targets
            ) and 0 <= column < len(sources):
                terms.append(GainTerm(targets[row], sources[column], _formula(text, x=x, s=s), local))
            case _:
                raise FileFormatError(
                    "a term of the gain must be [target, source, kernel, whether it is local]"
                )
    return Gain(targets, sources, tuple(terms))


def _entries(data: list[Any]) -> tuple[Component, ...]:
    entries: list[Component] = []
    for entry in data[:MAX_ROWS]:
        match entry:
            case [str(name)] if not any(other.piece for other in entries):
                entries.append(Component(name))
            case [str(name), lower, upper] if (_formula(upper) - _formula(lower)).is_positive:
                entries.append(Component(name, (_formula(lower), _formula(upper))))
            case _:
                raise FileFormatError("the entries of a gain must be [name], and then [name, lower, upper]")
    return tuple(entries)


def _proof(data: dict[str, Any], system: System, kind: Kind) -> Saved:
    parts = {key: field(data, key, dict) for key in ("claim", "witness")}
    saved = saved_from_data({"system": system_data(system), **parts})
    claim, whole = saved.claim, ports(system, None, None) if kind.is_gain else ((), ())
    if claim.kind is not kind or claim.over or (claim.inputs, claim.outputs) != whole:
        raise FileFormatError(f"a design needs a proof of {kind.value} of its whole closed loop")
    return saved
