"""A system of equations, as written on paper."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import sympy

from opvar.display.styles import LATEX, TEXT
from opvar.expressions.numeric import constant_value
from opvar.expressions.scope import Scope
from opvar.expressions.syntax import Node
from opvar.support.files import JsonFormat
from pde.binding import Binding
from pde.box.assembly import box_pie
from pde.box.reading import on_box
from pde.conversion.pipeline import to_pie
from pde.display import written
from pde.equation import Equation
from pde.errors import EquationError, PdeError
from pde.language.declarations import Definition, read_parameters
from pde.language.parameters import binding_of
from pde.language.source import Source, arguments_from_data, source_data
from pde.language.template import Reading, Template, holds_callable, read_arguments, read_source, scope_of
from pde.language.vectors import has_arrays
from pde.linear import LinearForm, bound_equation, split_model
from pde.matrices import matrix_equations
from pde.model import Interval, Model, Variables
from pde.state_space import state_space_arguments


class Sweep(NamedTuple):
    """A system as one point of a family: `generic` has symbols where this point has `values`."""

    generic: "System"
    values: dict[sympy.Symbol, float | complex]


@attrs.frozen(init=False, repr=False, eq=False)
class System:
    """Differential, integral and delay equations with their boundary conditions and initial data.

    >>> heat = System("u_t = nu*u_xx; u(0, t) = 0; u_x(1, t) = 0", domain=(0, 1), parameters={"nu": 0.5})
    >>> heat.subs({"nu": 2}).parameters
    {'nu': 2}
    """

    _source: Source
    _template: Template
    _binding: Binding
    # If `subs` has made this system with numbers alone: the system that it began with, and the changed names.
    _origin: "tuple[System, frozenset[str]] | None" = None

    def __init__(
        self,
        equations: str | Iterable[str | sympy.Eq],
        domain: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
        *,
        parameters: Mapping[Any, Any] | None = None,
        inputs: Iterable[str] | None = None,
        outputs: Mapping[str, Any] | None = None,
        history: Mapping[str, Any] | None = None,
        intervals: Mapping[str, Sequence[Any]] | None = None,
        sizes: Mapping[str, int] | None = None,
    ) -> None:
        inputs = list(inputs) if isinstance(inputs, Iterator) else inputs
        arguments = {"domain": domain, "parameters": parameters, "inputs": inputs, "outputs": outputs}
        arguments |= {"history": history, "intervals": intervals, "sizes": sizes}
        self.__attrs_init__(*read_arguments(equations, arguments))
        self.model  # noqa: B018 (checks the values)

    @classmethod
    def _of(
        cls, reading: Reading, origin: "tuple[System, frozenset[str]] | None" = None, *, check: bool = True
    ) -> "System":
        system = object.__new__(cls)
        system.__attrs_init__(*reading, origin)
        if check:
            system.model  # noqa: B018 (checks the values)
        return system

    @classmethod
    def from_state_space(
        cls,
        A: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        inputs: str | Sequence[str] | None = None,
        outputs: str | Sequence[str] | None = None,
        state: str | None = None,
        initial: Any = 0,
        sizes: Mapping[str, int] | None = None,
    ) -> "System":
        """Return ``x_t = A x + B u`` with the output ``C x + D u``, or a SciPy or python-control model.

        `inputs` is one name for all the columns of B, or a name for each; names of several columns each need
        `sizes`. `outputs` likewise names the rows of C. The state is called `state`: by default x_f, for the
        first output f.
        """
        return cls(**state_space_arguments((A, B, C, D), inputs, outputs, state, initial, sizes))

    @classmethod
    def from_matrices(
        cls,
        A0: Any,
        A1: Any,
        A2: Any,
        B: Any,
        *,
        domain: Sequence[Any],
        h: Any = None,
        f: Any = None,
        initial: Any = None,
        names: Sequence[str] | None = None,
        parameters: Mapping[Any, Any] | None = None,
    ) -> "System":
        """Return ``u_t = A0 u + A1 [u1; u2]_x + A2 u2_xx + f`` with ``B b = h``, after Peet and Peet.

        The state is ``u = [u0; u1; u2]``, by number of derivatives in x, and
        ``b = [u1(a); u1(b); u2(a); u2(b); u2_x(a); u2_x(b)]``. A matrix that is None is zero. The states are
        called `names`: by default u alone, or u1, u2, and so on.
        """
        equations, callables = matrix_equations((A0, A1, A2), B, h, f, initial, names, domain)
        return cls(equations, domain, parameters={**callables, **(parameters or {})})

    def subs(self, parameters: Mapping[Any, Any]) -> "System":
        """Return the system with new values for some of its parameters. New numbers need no new reading."""
        start, changed = self._origin or (self, frozenset())
        old, template = self._source.declarations, self._template
        changes = read_parameters(parameters, "parameters", start.scope)
        if strangers := sorted(changes.keys() - old.parameters.keys()):
            raise EquationError(
                f"{strangers[0]} is not a parameter",
                f"the parameters are: {', '.join(old.parameters) or 'none'}",
            )
        source = Source(self._source.statements, attrs.evolve(old, parameters={**old.parameters, **changes}))
        numbers = {
            name: tree.value for name, tree in changes.items() if isinstance(tree, Node) and _is_number(tree)
        }
        origin = None
        if len(numbers) == len(changes) and numbers.keys() <= template.constants:
            origin = start, changed.union(numbers)
            risky, divisors = template.checked
            if risky.isdisjoint(numbers) and all(numbers[name] != 0 for name in divisors & numbers.keys()):
                values = {sympy.Symbol(name): value for name, value in numbers.items()}
                binding = attrs.evolve(self._binding, values={**self._binding.values, **values})
                return self._of(Reading(source, template, binding), origin, check=False)
        rebound = self._rebound(source, changes)
        return self._of(Reading(source, template, rebound) if rebound else read_source(source), origin)

    def _rebound(self, source: Source, changes: Mapping[str, Definition]) -> Binding | None:
        """Return the new values of the constants, or None if the template does not fit them."""
        template, parameters = self._template, source.declarations.parameters
        vocabulary = template.scalars.vocabulary
        current = {name: parameters[name] for name in template.constants & parameters.keys()}
        if not changes.keys() <= current.keys() or any(
            isinstance(tree, Node) and has_arrays(tree) for tree in current.values()
        ):
            return None
        declarations = attrs.evolve(
            vocabulary.declarations, parameters={**vocabulary.declarations.parameters, **current}
        )
        binding = binding_of(attrs.evolve(vocabulary, declarations=declarations))
        # A callable is differentiated on the domain, which a parameter may move.
        moved = binding.space != self._binding.space and holds_callable(source)
        return None if moved or binding.values.keys() != self._binding.values.keys() else binding

    @cached_property
    def sweep(self) -> Sweep | None:
        """The family of this system, if `subs` has made it with numbers alone and it holds no callable.

        All systems that come from one by changing the same names have the same `generic` object.
        """
        if self._origin is None:
            return None
        start, names = self._origin
        if names not in start._generics:
            try:
                is_plain = names and not holds_callable(self._source)
                start._generics[names] = start.subs(dict.fromkeys(names)) if is_plain else None
            except PdeError:
                start._generics[names] = None
        if (generic := start._generics[names]) is None:
            return None
        symbols = map(sympy.Symbol, sorted(names))
        return Sweep(
            generic, {symbol: constant_value(self._binding.values[symbol]).item() for symbol in symbols}
        )

    @cached_property
    def _generics(self) -> "dict[frozenset[str], System | None]":
        return {}

    @cached_property
    def scope(self) -> Scope:
        """The names that a further formula about the system, such as an input, may use."""
        return scope_of(Reading(self._source, self._template, self._binding))

    @cached_property
    def model(self) -> Model:
        """The scalar equations, sorted by their role, with the values of the parameters in them."""
        binding = self._binding
        return attrs.evolve(
            self._template.model.mapped(binding), space=binding.space, intervals=binding.intervals
        )

    def to_pie(self) -> Any:
        """Return the equivalent partial integral equation: a Pie, or in several variables a BoxPie."""
        return box_pie(self) if self.on_box else to_pie(self)

    @property
    def on_box(self) -> bool:
        """Whether the PIE has several variables: the domain has, or a function of x is delayed."""
        if len(self.space) != 1:
            return bool(self.space)
        # Binding the terms costs a millisecond, and only a delay can make a second variable.
        return self._template.has_delays and on_box(self, self.linear_form)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system as a JSON file that `pde.load` reads. A callable parameter is refused."""
        SYSTEM_FILE.save(source_data(self._source), path)

    def latex(self) -> str:
        """Return the equations as LaTeX, for math mode."""
        return written(self._source, self.model, LATEX)

    @property
    def domain(self) -> Interval | dict[str, Interval] | None:
        """The interval; one for each variable by name if there are several; None without a space variable."""
        if len(self.space) > 1:
            return {variable.name: ends for variable, ends in self.space.items()}
        return next(iter(self.space.values()), None)

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each constant parameter; a symbolic one is its own symbol."""
        return {
            symbol.name: value for symbol, value in self._binding.values.items() if "[" not in symbol.name
        }

    @property
    def space(self) -> dict[sympy.Symbol, Interval]:
        """The ends of each space variable."""
        return dict(self._binding.space)

    @property
    def steady(self) -> bool:
        """Whether time is absent."""
        return self._template.model.steady

    @property
    def states(self) -> dict[str, Variables]:
        """The variables of each state."""
        return dict(self._template.model.states)

    @property
    def inputs(self) -> dict[str, Variables]:
        """The variables of each input."""
        return dict(self._template.model.inputs)

    @property
    def vectors(self) -> dict[str, tuple[str, ...]]:
        """The names of the components of each state, input and output that is a vector."""
        return dict(self._template.model.vectors)

    @property
    def outputs(self) -> dict[str, sympy.Expr]:
        """The formula of each output."""
        return dict(self.model.outputs)

    @property
    def interior(self) -> tuple[Equation, ...]:
        """The equations that hold at every point of the domain."""
        return self.model.interior

    @property
    def pointwise(self) -> tuple[Equation, ...]:
        """The boundary conditions, ODEs and other equations that do not hold at every point."""
        return self.model.pointwise

    @property
    def initial(self) -> dict[tuple[str, int], sympy.Expr]:
        """The initial data, by state and order of the time derivative."""
        return dict(self.model.initial)

    @property
    def history(self) -> dict[str, sympy.Expr]:
        """The given past of each delayed state."""
        return dict(self.model.history)

    def require_numeric(self) -> None:
        """Raise EquationError if the system depends on a parameter that has no value."""
        symbols = {symbol for symbol, value in self._binding.values.items() if value == symbol}
        if not symbols:
            return
        model = self.model
        parts = [equation.residual for equation in model.interior + model.pointwise]
        parts += [
            *model.initial.values(),
            *model.history.values(),
            *model.outputs.values(),
            *self.space.values(),
        ]
        if names := sorted(map(str, sympy.Tuple(*parts).free_symbols & symbols)):
            raise EquationError(
                f"numbers are needed, but {', '.join(names)} has no value",
                f"use system.subs({{'{names[0]}': ...}})",
            )

    @cached_property
    def linear_form(self) -> LinearForm:
        """The equations term by term. Raises UnsupportedError, naming a term that is not linear."""
        symbolic = self._template.linear_form
        if symbolic is None:  # a term such as u^p may be linear for this p alone
            return split_model(self.model)
        return symbolic.mapped(lambda equation: bound_equation(equation, self._binding))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, System):
            return NotImplemented
        return self._binding == other._binding and self.model == other.model

    def __hash__(self) -> int:
        return hash((self.interior, self.pointwise))

    def __repr__(self) -> str:
        return written(self._source, self.model, TEXT)

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"


def system_from_data(data: Any) -> System:
    """Return the system that `system_data` wrote, or raise a PdeError."""
    return System(**arguments_from_data(data))


def system_data(system: System) -> dict[str, Any]:
    """Return a system as JSON data, for a file that holds one. A callable is refused with its name."""
    return source_data(system._source)


SYSTEM_FILE: JsonFormat[Any] = JsonFormat(
    "pde.System", 1, system_from_data, "a system", "System.save", max_bytes=20_000_000
)


def _is_number(tree: Node) -> bool:
    return tree.kind == "constant" and bool(tree.value.is_number)
