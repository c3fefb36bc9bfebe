"""A system of equations, as written on paper."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import sympy

from opvar.display.styles import LATEX, TEXT
from opvar.expressions import t
from pde.binding import Binding
from pde.conversion.pipeline import to_pie
from pde.display import written
from pde.equation import Equation
from pde.errors import EquationError, UnsupportedError
from pde.language.declarations import Declarations, declare, read_parameters
from pde.language.names import vocabulary_of
from pde.language.parameters import binding_of
from pde.language.reading import read_model
from pde.language.source import SOURCE_FILE, Source, source_data
from pde.language.statements import Statement, read_statements
from pde.linear import LinearForm, bound_equation, split_model
from pde.matrices import matrix_equations
from pde.model import Interval, Model, Variables
from pde.pie import Pie


@attrs.frozen(eq=False)
class _Template:
    """The symbolic work, shared by all systems that differ only in the values of constants."""

    statements: tuple[Statement, ...]
    constants: frozenset[str]
    model: Model

    @cached_property
    def linear_form(self) -> LinearForm | None:
        try:
            return split_model(self.model)
        except UnsupportedError:
            return None


@attrs.frozen(init=False, repr=False)
class System:
    """Differential, integral and delay equations with their boundary conditions and initial data.

    >>> heat = System("u_t = nu*u_xx; u(0, t) = 0; u_x(1, t) = 0", domain=(0, 1), parameters={"nu": 0.5})
    >>> heat.subs({"nu": 2}).parameters
    {'nu': 2}
    """

    _source: Source = attrs.field(eq=False)
    _template: _Template = attrs.field(eq=False)
    _binding: Binding
    model: Model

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
    ) -> None:
        self._build(
            read_statements(equations), declare(domain, parameters, inputs, outputs, history, intervals)
        )

    def _build(
        self, statements: tuple[Statement, ...], declarations: Declarations, template: _Template | None = None
    ) -> None:
        vocabulary = vocabulary_of(statements, declarations)
        binding = binding_of(vocabulary)
        constants = frozenset(symbol.name for symbol in binding.values)
        if template is None or template.constants != constants:
            template = _Template(
                statements, constants, read_model(statements, vocabulary, constants, binding.space)
            )
        model = attrs.evolve(template.model.mapped(binding), space=binding.space, intervals=binding.intervals)
        self.__attrs_init__(Source(statements, declarations), template, binding, model)

    @classmethod
    def _of(cls, source: Source, template: _Template | None = None) -> "System":
        system = object.__new__(cls)
        system._build(source.statements, source.declarations, template)
        return system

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
        """Return the system with new values for some of its parameters."""
        old, changes = self._declarations.parameters, read_parameters(parameters, "parameters")
        if strangers := sorted(changes.keys() - old.keys()):
            raise EquationError(
                f"{strangers[0]} is not a parameter; the parameters are: {', '.join(old) or 'none'}"
            )
        declarations = attrs.evolve(self._declarations, parameters={**old, **changes})
        # A callable is differentiated on the domain, which a parameter may move.
        reusable = changes.keys() <= self._template.constants and not any(map(callable, old.values()))
        return self._of(Source(self._source.statements, declarations), self._template if reusable else None)

    def to_pie(self) -> Pie:
        """Return the equivalent partial integral equation."""
        return to_pie(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system as a JSON file that `pde.load` reads. A callable parameter is refused."""
        SOURCE_FILE.save(source_data(self._source), path)

    def latex(self) -> str:
        """Return the equations as LaTeX, for math mode."""
        return written(self.model, LATEX)

    @property
    def domain(self) -> Interval | dict[str, Interval] | None:
        """The interval; one for each variable by name if there are several; None without a space variable."""
        if len(self.space) > 1:
            return {variable.name: ends for variable, ends in self.space.items()}
        return next(iter(self.space.values()), None)

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each constant parameter; a symbolic one is its own symbol."""
        return {symbol.name: value for symbol, value in self._binding.values.items()}

    @property
    def space(self) -> dict[sympy.Symbol, Interval]:
        """The ends of each space variable."""
        return dict(self._binding.space)

    @property
    def steady(self) -> bool:
        """Whether time is absent."""
        return not any(t in variables for variables in self.model.states.values())

    @property
    def states(self) -> dict[str, Variables]:
        """The variables of each state."""
        return dict(self.model.states)

    @property
    def inputs(self) -> dict[str, Variables]:
        """The variables of each input."""
        return dict(self.model.inputs)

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
                f"numbers are needed, but {', '.join(names)} has no value; "
                f"use system.subs({{'{names[0]}': ...}})"
            )

    @property
    def _linear_form(self) -> LinearForm:
        return self.linear_form

    @property
    def _declarations(self) -> Declarations:
        return self._source.declarations

    @cached_property
    def linear_form(self) -> LinearForm:
        """The equations term by term. Raises UnsupportedError, naming a term that is not linear."""
        symbolic = self._template.linear_form
        if symbolic is None:  # a term such as u^p may be linear for this p alone
            return split_model(self.model)
        return symbolic.mapped(lambda equation: bound_equation(equation, self._binding))

    def __hash__(self) -> int:
        return hash((self.interior, self.pointwise))

    def __repr__(self) -> str:
        return written(self.model, TEXT)

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"
