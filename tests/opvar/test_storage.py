"""Saving and loading operators."""

import json
import os
import random
from pathlib import Path

import pytest
import sympy

import opvar
from opvar import FileFormatError, Opvar, OpvarError, x
from opvar.storage.encoding import ENGINES

SAMPLES = Path(__file__).parent / "samples"
OPERATORS = {
    "polynomial": Opvar(P="1/(1 + k)", Q1="pi*s", Q2=1, R0="1j*x", R1="x - s/3", domain=(0, "L")),
    "closed_form": Opvar(R0=1, R1="exp(k*(x - s))", R2="where(s < 0.5, 1, 2)"),
    "chebyshev": Opvar.from_chebyshev(R0=[[0.1], [1 / 3]], R1=[[1e-300, 2j], [-0.0, 1e300]], domain=(0, 0.1)),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "op.json"


@pytest.mark.parametrize("name", OPERATORS)
def test_files_of_version_1_still_load(name):
    assert opvar.load(SAMPLES / f"{name}.json") == OPERATORS[name]


def test_every_engine_has_a_sample():
    assert {json.loads(file.read_text()).get("engine") for file in SAMPLES.glob("*.json")} >= set(ENGINES)


@pytest.mark.parametrize(
    "op",
    [
        *OPERATORS.values(), opvar.zero((2, 0), 3), Opvar(R1=1, exact=True), Opvar(R1=10**5000 * x).H / 7,
        Opvar(R0=[[sympy.Symbol(r"\nu", positive=True), sympy.Symbol("pi"), sympy.pi]]),
        Opvar(R2=1, domain=(0, "1/L")) @ Opvar(R1="sqrt(2)", domain=(0, "1/L")),
    ],
    ids=lambda op: "",
)  # fmt: skip
def test_round_trip(op, path):
    opvar.save(op, path)
    loaded = opvar.load(str(path))
    assert loaded == op and (loaded.exact, loaded.parameters) == (op.exact, op.parameters)


def test_floats_keep_every_bit(path):
    op = Opvar(R1="exp(1j*x*s)", domain=(0.1, 1 / 3))
    opvar.save(op, path)
    assert opvar.load(path).R1.coefficients.tobytes() == op.R1.coefficients.tobytes()
    assert opvar.load(path).domain.floats == (0.1, 1 / 3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor(encoding, path):
    content = json.loads((SAMPLES / "chebyshev.json").read_text())
    path.write_text(json.dumps(content, indent=4, sort_keys=True), encoding, newline="\r\n")
    assert opvar.load(path) == OPERATORS["chebyshev"]


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    opvar.save(Opvar(R1=1), path)
    with pytest.raises(OpvarError, match="cannot save"):
        opvar.save(Opvar(R0=sympy.Function("f")(x), exact=True), path)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        opvar.save(Opvar(R1=2), path)
    assert opvar.load(path) == Opvar(R1=1) and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:100], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[" * 100000, "not valid JSON"),
        (lambda text: '{"cells": []}', "not an operator file"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer"),
        (lambda text: text.replace("-1/3", "-1/4"), "checksum"),
    ],
)
def test_damaged_foreign_and_newer_files(edit, message, path):
    path.write_text(edit((SAMPLES / "polynomial.json").read_text()))
    with pytest.raises(FileFormatError, match=f"op.json: .*{message}"):
        opvar.load(path)


def unchecked_sample(name):
    content = json.loads((SAMPLES / f"{name}.json").read_text())
    del content["checksum"]
    return content


def test_sizes_that_would_take_minutes_are_refused(path):
    path.write_text(json.dumps(unchecked_sample("closed_form") | {"range": [2000, 2000]}))
    with pytest.raises(FileFormatError, match="from 0 to 500"):
        opvar.load(path)
    content = unchecked_sample("polynomial")
    content["R1"]["constants"] = [f"sin({k})" for k in range(3000)]
    path.write_text(json.dumps(content))
    with pytest.raises(FileFormatError, match="up to 2000 constants"):
        opvar.load(path)


def test_loading_runs_no_code(path):
    content, witness = unchecked_sample("closed_form"), path.with_name("witness")
    content["R0"]["entries"][0][2] = f"open({str(witness)!r}, 'w')"
    path.write_text(json.dumps(content))
    with pytest.raises(FileFormatError, match="R0"):
        opvar.load(path)
    assert not witness.exists()


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@pytest.mark.parametrize("name", OPERATORS)
def test_any_edit_gives_an_operator_or_our_error(name, path):
    junk = [
        None,
        True,
        -1,
        0,
        3,
        10**400,
        0.5,
        float("nan"),
        "",
        "x",
        "1/0",
        "9**9**9",
        [],
        [[]],
        {},
        [1, 2, 3],
    ]
    rng, refused = random.Random(0), 0
    for _ in range(200):
        content = unchecked_sample(name)
        holder, key = rng.choice(list(places(content)))
        holder[key] = rng.choice(junk)
        path.write_text(json.dumps(content))
        try:
            assert isinstance(opvar.load(path), Opvar)
        except FileFormatError:
            refused += 1
    assert refused > 100
