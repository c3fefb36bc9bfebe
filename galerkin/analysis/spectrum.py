"""The eigenvalues of a system: its growth rates, or the values of a parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy

from galerkin.analysis.drift import is_weak_at, strong_drift
from galerkin.analysis.eigenfunctions import Eigenfunction, eigenfunctions
from galerkin.analysis.plant import Plant, require_evolution
from galerkin.analysis.search import leading_modes
from galerkin.analysis.survey import SCORES, TOLERANCE, Score
from galerkin.box.spectrum import box_spectrum
from galerkin.box.systems import is_on_box
from galerkin.errors import GalerkinError
from opvar.expressions import s, x
from pde.conversion import convert, read_system
from pde.conversion.family import pie_family
from pde.conversion.rewrites.eigenproblem import with_parameter_as_rate
from pde.conversion.rows import LinearSystem
from pde.pie import Pie
from pde.system import System


class Spectrum(NamedTuple):
    """Eigenvalues, their functions if those were asked for, and a warning or an empty text."""

    values: np.ndarray
    functions: list[Any]
    complaint: str


def system_spectrum(problem: System | Pie, k: int, with_functions: bool, score: Score) -> Spectrum:
    """Return the k growth rates of the highest score."""
    caller = "eigenpairs" if with_functions else "eigenvalues"

    def search(pie: Pie) -> Spectrum:
        return _searched(Plant.of(pie, caller), k, with_functions, score)

    if is_on_box(problem):
        return _on_box(problem, k, with_functions, score)
    if isinstance(problem, Pie):
        return search(problem)
    require_evolution(problem, caller)
    problem.require_numeric()
    if plant := _swept_plant(problem):
        return _searched(plant, k, with_functions, score)
    return _without_drift(read_system(problem), search)


def parameter_spectrum(system: System, name: str, k: int, with_functions: bool) -> Spectrum:
    """Return the k smallest values of a parameter at which a steady system has a solution other than 0."""
    parameter = _free_parameter(system, name)
    if is_on_box(system):
        return _on_box(system, k, with_functions, SCORES["size"], name)
    if system.parameters[name] == parameter and (plant := _swept_plant(system, parameter)):
        return _searched(plant, k, with_functions, SCORES["size"])
    rows, poles = with_parameter_as_rate(read_system(system.subs({name: None})), parameter)
    symbols = sympy.Tuple(*rows.domain, *(term.coefficient for term in rows.terms)).free_symbols
    if unset := sorted(map(str, symbols - {x, s})):
        raise GalerkinError(
            f"numbers are needed, but {', '.join(unset)} has no value",
            f"use system.subs({{'{unset[0]}': ...}})",
        )

    def search(pie: Pie) -> Spectrum:
        return _searched(Plant.of_pie(pie), k + len(poles), with_functions, SCORES["size"])

    values, functions, complaint = _without_drift(rows, search)
    # At a pole of a condition the problem is not defined, although the cleared one may have a solution.
    defined = [
        i
        for i, value in enumerate(values)
        if not np.isclose(value, poles, TOLERANCE, TOLERANCE * np.abs(values).max()).any()
    ]
    kept = defined[:k]
    return Spectrum(values[kept], [functions[i] for i in kept if functions], complaint)


def _free_parameter(system: System, name: str) -> sympy.Symbol:
    """Return the symbol of an eigenproblem's parameter, or refuse."""
    if name not in system.parameters:
        raise GalerkinError(
            f"{name} is not a constant parameter of the system",
            f'declare it by parameters={{"{name}": None}}',
        )
    if not system.steady:
        raise GalerkinError(
            "parameter is for a system without time",
            "leave it out for the growth rates; for the values at which one of those is 0, drop t from the "
            "equations",
        )
    return sympy.Symbol(name)


def _swept_plant(system: System, parameter: sympy.Symbol | None = None) -> Plant | None:
    """Return the plant from the family of a system that `subs` has made, if that serves."""
    if not (sweep := system.sweep) or not (family := pie_family(sweep.generic, parameter=parameter)):
        return None
    plant = Plant.at_point(family, sweep.values)
    return plant if plant and is_weak_at(family, sweep.values) else None


def _on_box(
    problem: Any, k: int, with_functions: bool, score: Score, parameter: str | None = None
) -> Spectrum:
    values, functions, complaint = box_spectrum(problem, k, with_functions, score, parameter)
    return Spectrum(values, list(map(Eigenfunction, functions)), complaint)


def _without_drift(rows: LinearSystem, search: Callable[[Pie], Spectrum]) -> Spectrum:
    drift = strong_drift(rows)
    found = search(drift.pie if drift else convert(rows, rounded=True))
    if drift is None or not found.functions:
        return found
    restored, clear = zip(*map(drift.restored, found.functions), strict=True)
    found = found._replace(functions=list(restored))
    if all(clear):
        return found
    # The factor that helps the eigenvalues magnifies the rounding in an eigenfunction unlike it.
    plain = search(convert(rows, rounded=True))
    inaccurate = "Under such strong advection, rounding outweighs some eigenfunctions. The eigenvalues hold."
    return found._replace(complaint=found.complaint or inaccurate) if plain.complaint else plain


def _searched(plant: Plant, k: int, with_functions: bool, score: Score) -> Spectrum:
    found = leading_modes(plant, k, sharp=with_functions, score=score)
    functions = eigenfunctions(plant, found.modes) if with_functions else []
    return Spectrum(np.array([mode.value for mode in found.modes], complex), functions, found.complaint)
