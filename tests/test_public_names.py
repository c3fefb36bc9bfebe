"""The public names are a promise: a pinned line may gain an optional argument, and never goes."""

import re
from pathlib import Path

from tests.public_surface import returned, surface

TESTS = Path(__file__).parent


def test_names_and_signatures_are_as_pinned():
    assert [*surface(), *returned()] == (TESTS / "public_names.txt").read_text("utf-8").splitlines()


def test_the_reference_lists_every_name():
    code = " ".join(re.findall("`([^`]*)`", (TESTS.parent / "docs" / "api.md").read_text("utf-8")))
    names = {re.match(r"[\w.]+", line)[0].rpartition(".")[2] for line in surface()}
    assert names - {"__call__", *re.findall(r"\w+", code)} == set()
