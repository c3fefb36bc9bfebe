"""A short run of the hunt for wrong answers. ``python -m tests.hunt`` is the long one."""

import attrs
import pytest

from tests.hunt.kinds import KINDS, draw, kind_of
from tests.hunt.verdicts import Verdict, tried


@pytest.mark.parametrize("seed", range(3 * len(KINDS)), ids=lambda seed: f"{seed} {kind_of(seed).__name__}")
def test_right_or_warned(seed):
    problem = draw(seed)
    trial = tried(problem)
    assert trial.verdict in (Verdict.RIGHT, Verdict.WARNED), f"{trial.note}\n{problem}"


def test_the_verdict_sees_a_small_error_and_a_crash():
    problem = draw(1)
    off = {
        name: lambda *p, f=f: f(*p) * (1 + 200 * problem.solve["tol"]) for name, f in problem.exact.items()
    }
    assert tried(attrs.evolve(problem, exact=off)).verdict is Verdict.WRONG
    assert tried(attrs.evolve(problem, system={"no_such_option": 1})).verdict is Verdict.FOREIGN
