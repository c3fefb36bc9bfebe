"""A calculation in steps, which prints as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs

from opvar.display.styles import LATEX, TEXT, Style
from opvar.support.console import for_console


@attrs.frozen
class Step:
    """A sentence, and the formulas that go with it in both notations."""

    title: str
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

    title: str
    steps: tuple[Step, ...] = attrs.field(converter=_as_tuple)
    result: Any

    def __str__(self) -> str:
        steps = (TEXT.lines(f"{k}. {step.title}", step.text) for k, step in enumerate(self.steps, 1))
        return for_console("\n\n".join([self.title, *steps]))

    __repr__ = __str__

    def latex(self) -> str:
        """Return the steps as one ``aligned`` environment."""
        lines = []
        for k, step in enumerate(self.steps, 1):
            lines += [LATEX.words(f"{k}. {step.title}"), *(rf"\quad {line}" for line in step.latex)]
        return LATEX.lines(LATEX.words(self.title), lines)

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"
