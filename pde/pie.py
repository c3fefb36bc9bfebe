"""The partial integral equation (PIE) of a linear system."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
from sympy import Expr, S

from opvar.display.styles import LATEX, TEXT
from opvar.operators import Opvar
from opvar.spaces import Space
from pde.errors import EquationError
from pde.pie_display import written
from pde.pie_parts import AffineMap, Component, Lag, Layout, PieParts, checked_operators

Inputs = Mapping[str, Callable[..., Any]]


def _no_start(inputs: Inputs) -> tuple[Expr, ...]:
    raise EquationError("initial data is missing", "give T v at t = 0 as initial=...")


@attrs.frozen(repr=False)
class Pie(PieParts):
    """A linear system with no boundary conditions left::

        d/dt (T v + Tw w + Th h(t)) = A v + B w + Bh h(t) + f(x, t)      d/dt left = right
                                  y = C v + D w + Dh h(t) + g(x, t)      y = output
                                  u = U v + Uw w + Uh h(t)               u = primary

    ``v`` is the fundamental state, free in R^n x L2^m; ``w`` holds the inputs, ``y`` the outputs and
    ``u`` the states as they were typed; ``layout`` names the entries of all four. ``h`` is the known
    boundary data, expressions in t. Each side is an `AffineMap`, with ``varying`` parts where
    coefficients depend on time.

    ``T`` and ``A`` are square. For the class of Peet and Peet (2024) they are that paper's, and
    ``U = T``. Beyond it:

    - The finite part of ``v`` holds the ODE states, and one boundary value for each condition that
      has a time derivative or a coefficient in t. Such a condition is a finite row.
    - A row of order two in time, ``(T2 v)'' + (T1 v)' = A v``, becomes ``(T2 v)' = p - T1 v`` and
      ``p' = A v``, with the momentum ``p`` an entry of ``v``. Higher orders go alike.
    - A row without a time derivative is zero on the left. A steady problem has ``T = 0``.
    - Where the conditions do not fix the Taylor constants (insulated or periodic ends), ``v`` is the
      highest derivative plus a term of finite rank.
    - A delay is a transport state, and ``delays`` lists the delays. In the form made for simulation
      each discrete delay is an extra input and output instead, joined by one of ``lags``.

    To discretize, give every function of ``v`` and every function row the same degree. Unequal
    degrees can add eigenvalues at zero when states of different orders are coupled.
    """

    _start: Callable[[Inputs], tuple[Expr, ...]] = attrs.field(eq=False)
    delays: tuple[Expr, ...] = ()
    lags: tuple[Lag, ...] = ()
    # The largest kappa*(b - a) of a mode exp(-kappa*distance) that a Robin condition binds to an end.
    steepness: float = attrs.field(default=0.0, eq=False)

    @classmethod
    def from_operators(
        cls, *, T: Any, A: Any, B: Any = None, C: Any = None, D: Any = None, Tw: Any = None
    ) -> "Pie":
        """Return the PIE ``d/dt (T v + Tw w) = A v + B w``, ``y = C v + D w``.

        Each part is an Opvar, or a number or matrix where that has one meaning: ``T=1`` is the identity. One
        left out is zero. The state ``u`` is the sum under ``d/dt``. Where ``u``, ``v``, ``w`` or ``y`` has
        several entries, they are called ``u[0]``, ``u[1]`` and so on, the finite ones first.

        >>> pie = Pie.from_operators(T=Opvar(R1="s*(x - 1)", R2="x*(s - 1)"), A=1, B=Opvar(Q2=1))
        >>> pie.layout.inputs[0].name, pie.D.shape
        ('w', (0, 1))
        """
        parts = checked_operators({"T": T, "A": A, "B": B, "C": C, "D": D, "Tw": Tw})
        domain, source = parts["T"].domain, parts["T"].source

        def side(state: Opvar, inputs: Opvar) -> AffineMap:
            data = Opvar(domain=domain, range=state.range, source=0)
            return AffineMap(state, inputs, data, (S.Zero,) * state.shape[0])

        def entries(name: str, space: Space) -> tuple[Component, ...]:
            pieces = [None] * space.finite + [(domain.lower, domain.upper)] * space.functions
            return tuple(
                Component(name if len(pieces) == 1 else f"{name}[{index}]", piece)
                for index, piece in enumerate(pieces)
            )

        left = side(parts["T"], parts["Tw"])
        spaces = {"v": source, "u": source, "w": parts["D"].source, "y": parts["D"].range}
        v, u, w, y = groups = list(itertools.starmap(entries, spaces.items()))
        named = zip(spaces, groups, strict=True)
        layout = Layout(
            v, u, w, y, {name: tuple(e.name for e in group) for name, group in named if len(group) > 1}
        )
        right, output = side(parts["A"], parts["B"]), side(parts["C"], parts["D"])
        return cls(left, right, output, left, (), layout, False, _no_start)

    @property
    def T(self) -> Opvar:
        """The operator on the fundamental state under the time derivative."""
        return self.left.state

    @property
    def Tw(self) -> Opvar:
        """The operator on the inputs under the time derivative; not zero for boundary inputs."""
        return self.left.inputs

    @property
    def A(self) -> Opvar:
        """The operator on the fundamental state on the right."""
        return self.right.state

    @property
    def B(self) -> Opvar:
        """The operator on the inputs on the right."""
        return self.right.inputs

    @property
    def C(self) -> Opvar:
        """The operator from the fundamental state to the outputs."""
        return self.output.state

    @property
    def D(self) -> Opvar:
        """The operator from the inputs to the outputs."""
        return self.output.inputs

    @property
    def time_invariant(self) -> bool:
        """Whether no coefficient depends on time. Forcing and boundary data may."""
        return not (self.left.varying or self.right.varying or self.output.varying)

    def start(self, inputs: Inputs | None = None) -> tuple[Expr, ...]:
        """Return ``left`` at t = 0: an expression in x for each row, finite rows first.

        It comes from the initial data themselves, so they may jump or break the boundary conditions.
        Rows without a time derivative give 0. ``inputs`` maps names to callables of t (or x and t),
        and is read only where an equation has the time derivative of an input.
        Raises EquationError if initial data are missing.
        """
        return self._start(inputs or {})

    def latex(self) -> str:
        """Return the equations as LaTeX, for a display environment."""
        return written(self, LATEX)

    def __repr__(self) -> str:
        return written(self, TEXT)

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"
