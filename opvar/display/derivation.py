"""A calculation in steps, which prints as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs

from opvar.display.styles import LATEX, TEXT, Style
from opvar.support.console import for_console


class Prose(str):
    """A sentence as plain text. What it had between backticks is set as mathematics in LaTeX."""

    marked: str


def _as_prose(marked: str) -> Prose:
    prose = Prose(TEXT.words(marked))
    prose.marked = getattr(marked, "marked", marked)
    return prose


@attrs.frozen
class Step:
    """A sentence, and the formulas that go with it in both notations."""

    title: Prose = attrs.field(converter=_as_prose)
    text: tuple[str, ...]
    latex: tuple[str, ...]

    @classmethod
    def of(cls, title: str, write: Callable[[Style], Sequence[str]]) -> Step:
        """Make a step from a function that writes its lines in a given style."""
        return cls(title, tuple(write(TEXT)), tuple(write(LATEX)))


def _as_tuple(steps: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(steps)


@attrs.frozen(repr=False)
class Derivation:
    """Numbered ``steps`` that lead to ``result``. Print it, or call ``latex()``; Jupyter typesets it."""

    title: Prose = attrs.field(converter=_as_prose)
    steps: tuple[Step, ...] = attrs.field(converter=_as_tuple)
    result: Any

    def __str__(self) -> str:
        steps = (TEXT.lines(f"{k}. {step.title}", step.text) for k, step in enumerate(self.steps, 1))
        return for_console("\n\n".join([self.title, *steps]))

    __repr__ = __str__

    def latex(self) -> str:
        """Return the steps as one ``aligned`` environment."""
        lines = [(0, line) for line in LATEX.paragraph(self.title.marked)]
        for k, step in enumerate(self.steps, 1):
            lines += [(0, line) for line in LATEX.paragraph(f"{k}. {step.title.marked}")]
            lines += [(1, line) for line in step.latex]
        return LATEX.aligned(lines)

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"
