"""A system of equations, as written on paper."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import sympy

from opvar.expressions import t
from pde.binding import Binding
from pde.equation import Equation
from pde.errors import EquationError, UnsupportedError
from pde.language.declarations import Declarations, declare, read_definitions
from pde.language.names import Variables, vocabulary_of
from pde.language.parameters import Interval, constant_values, intervals
from pde.language.reading import read_model
from pde.language.statements import Statement, read_statements
from pde.linear import LinearForm, bound_equation, split_model
from pde.matrices import matrix_equations
from pde.model import Model

if TYPE_CHECKING:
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

    _declarations: Declarations = attrs.field(eq=False)
    _template: _Template = attrs.field(eq=False)
    _binding: Binding
    _model: Model

    def __init__(
        self,
        equations: str | Iterable[str | sympy.Eq],
        domain: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
        *,
        parameters: Mapping[Any, Any] | None = None,
        inputs: Iterable[str] | None = None,
        outputs: Mapping[str, Any] | None = None,
        history: Mapping[str, Any] | None = None,
    ) -> None:
        self._build(read_statements(equations), declare(domain, parameters, inputs, outputs, history))

    def _build(
        self, statements: tuple[Statement, ...], declarations: Declarations, template: _Template | None = None
    ) -> None:
        vocabulary = vocabulary_of(statements, declarations)
        values = constant_values(vocabulary)
        space = intervals(vocabulary, values)
        if template is None or template.constants != values.keys():
            constants = frozenset(values)
            template = _Template(statements, constants, read_model(statements, vocabulary, constants, space))
        binding = Binding({sympy.Symbol(name): value for name, value in values.items()}, space)
        self.__attrs_init__(declarations, template, binding, template.model.mapped(binding))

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
        old, changes = self._declarations.parameters, read_definitions(parameters, "parameters")
        if strangers := sorted(changes.keys() - old.keys()):
            raise EquationError(
                f"{strangers[0]} is not a parameter; the parameters are: {', '.join(old) or 'none'}"
            )
        declarations = attrs.evolve(self._declarations, parameters={**old, **changes})
        # A callable is differentiated on the domain, which a parameter may move.
        reusable = changes.keys() <= self._template.constants and not any(map(callable, old.values()))
        system = object.__new__(type(self))
        system._build(self._template.statements, declarations, self._template if reusable else None)
        return system

    def to_pie(self) -> "Pie":
        """Return the equivalent partial integral equation."""
        from pde.conversion import to_pie  # the conversion is built on this module

        return to_pie(self)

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
        return not any(t in variables for variables in self._model.states.values())

    @property
    def states(self) -> dict[str, Variables]:
        """The variables of each state."""
        return dict(self._model.states)

    @property
    def inputs(self) -> dict[str, Variables]:
        """The variables of each input."""
        return dict(self._model.inputs)

    @property
    def outputs(self) -> dict[str, sympy.Expr]:
        """The formula of each output."""
        return dict(self._model.outputs)

    @property
    def interior(self) -> tuple[Equation, ...]:
        """The equations that hold at every point of the domain."""
        return self._model.interior

    @property
    def pointwise(self) -> tuple[Equation, ...]:
        """The boundary conditions, ODEs and other equations that do not hold at every point."""
        return self._model.pointwise

    @property
    def initial(self) -> dict[tuple[str, int], sympy.Expr]:
        """The initial data, by state and order of the time derivative."""
        return dict(self._model.initial)

    @property
    def history(self) -> dict[str, sympy.Expr]:
        """The given past of each delayed state."""
        return dict(self._model.history)

    def require_numeric(self) -> None:
        """Raise EquationError if the system depends on a parameter that has no value."""
        symbols = {symbol for symbol, value in self._binding.values.items() if value == symbol}
        if not symbols:
            return
        model = self._model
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

    @cached_property
    def _linear_form(self) -> LinearForm:
        symbolic = self._template.linear_form
        if symbolic is None:  # a term such as u^p may be linear for this p alone
            return split_model(self._model)
        return symbolic.mapped(lambda equation: bound_equation(equation, self._binding))

    def __hash__(self) -> int:
        return hash((self.interior, self.pointwise))

    def __repr__(self) -> str:
        from pde.display import system_text

        return system_text(self)

    def _repr_latex_(self) -> str:
        from pde.display import system_latex

        return system_latex(self)
