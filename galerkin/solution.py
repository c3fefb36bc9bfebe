"""What every method returns."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError
from galerkin.fields import Field
from galerkin.plots.animation import animate_fields
from galerkin.plots.panels import plot_fields
from galerkin.storage import read, write
from galerkin.vectors import VectorField, vectors_of


class UnknownFieldError(GalerkinError, KeyError):
    """A solution was asked for a name that it does not hold."""

    __str__ = GalerkinError.__str__  # KeyError would print the message in quotes.


def _named(fields: Mapping[str, Field]) -> dict[str, Field]:
    """Give each field its name, and join the components of each vector in the place of the first."""
    named = {name: f if f.name == name else attrs.evolve(f, name=name) for name, f in fields.items()}
    joined = {
        name: VectorField.of(vector, map(named.__getitem__, components))
        for vector, components in vectors_of(named).items()
        for name in components[:1]
    }
    if not joined:
        return named
    others = {part.name for vector in joined.values() for part in vector.components} - joined.keys()
    return {f.name: f for f in (joined.get(name, named[name]) for name in named if name not in others)}


def _degree(degree: Any) -> int | tuple[int, ...]:
    return tuple(map(int, degree)) if hasattr(degree, "__iter__") else int(degree)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution:
    """The states and outputs of a solved system: ``sol["u"](x, t)``, ``sol["z"](t)``.

    Attributes:
        fields: each state and output by name. The values of a vector have its components on the last axis.
        method: the method that solved the system.
        degree: the polynomial degree in space, or a tuple where the method has one for each variable.
        error_estimate: the estimated error, relative to the solution's size like ``tol``.
        reason: why this method was chosen.
        details: figures of the run, such as counts of steps: numbers, strings, arrays and tuples of those.
    """

    fields: dict[str, Field] = attrs.field(converter=_named)
    method: str = attrs.field(converter=str)
    degree: int | tuple[int, ...] = attrs.field(converter=_degree)
    error_estimate: float = attrs.field(converter=float)
    reason: str = attrs.field(default="", converter=str)
    details: dict[str, Any] = attrs.field(factory=dict, converter=dict)

    def __getitem__(self, name: str) -> Field:
        if name not in self.fields:
            vectors = (field for field in self.fields.values() if isinstance(field, VectorField))
            for component in (part for vector in vectors for part in vector.components if part.name == name):
                return component
            raise UnknownFieldError(
                f"The solution has no {name!r}; it holds {', '.join(self.fields)}. "
                "For any other quantity, declare it in the system's outputs."
            )
        return self.fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)

    def __repr__(self) -> str:
        held = ", ".join(field._signature for field in self.fields.values())
        until = "" if self.t_end is None else f" up to t = {self.t_end:g}"
        return (
            f"<Solution {held}{until}: method {self.method!r}, degree {self.degree}, "
            f"error estimate {self.error_estimate:.1e}>"
        )

    @property
    def t_end(self) -> float | None:
        """The last time at which the solution is known, or None if it is steady."""
        return min((f.ranges[-1][1] for f in self.fields.values() if "t" in f.variables), default=None)

    def plot(
        self,
        *names: str,
        kind: str | None = None,
        times: ArrayLike | None = None,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the named fields, or all, and return the Matplotlib figure.

        Args:
            kind: ``"snapshots"`` or ``"map"`` for a field of space and time; both by default.
            times: the times of the snapshots.
            part: ``"real"``, ``"imag"`` or ``"abs"``; a complex field shows the first two by default.
            at: values at which to hold variables, such as ``{"x": 0.5}`` for the history of one point.
                Space variables beyond the first two free ones are held at their midpoints.
            ax: Matplotlib axes to draw on, one for each panel.
        """
        return plot_fields(
            [self[name] for name in names or self], kind=kind, times=times, part=part, at=at, ax=ax
        )

    def animate(
        self,
        *names: str,
        frames: int | ArrayLike = 100,
        fps: float = 25,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> Any:
        """Return a Matplotlib animation of the named fields, or of all; ``.save("u.gif")`` writes it.

        ``frames`` is a count or the times to show. ``part`` and ``at`` are those of ``plot``.
        """
        return animate_fields(
            [self[name] for name in names or self], frames=frames, fps=fps, part=part, at=at
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution to a file that ``galerkin.load`` reads back bit for bit."""
        write(attrs.asdict(self, recurse=False), path)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a file written by ``Solution.save``. No code in the file is run.

    Raises ``opvar.FileFormatError`` if the file is damaged, foreign, too large or from a newer release.
    """
    return read(path, Solution)
