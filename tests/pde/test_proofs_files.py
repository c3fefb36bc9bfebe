"""Saved certificates, whole and damaged, and proofs as LaTeX."""

import json
import math
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import pde
from opvar import Opvar
from opvar.errors import FileFormatError
from pde import verify
from pde.proofs.files import saved_from_data
from pde.proofs.verification import verified
from tests.pde.proof_helpers import DAMPER, DELAY, HEAT, MEAN, ZERO_ENDS, system

SAMPLE = Path(__file__).parent / "samples" / "certificate_v1.json"
GREEN = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")
PROOFS = {
    "heat": lambda: pde.stability(system(HEAT, 9.8), decay_rate=0.05),
    "delay": lambda: pde.stability(system(DELAY, 1.5)),
    "wave": lambda: pde.stability(system(DAMPER, 0.5)),
    "neutral": lambda: pde.stability(system(f"u_t = 1j*u_xx; {ZERO_ENDS}"), notion="neutral"),
    "formula": lambda: pde.stability(
        system("u_t = u_xx + sin(x)*u; u(0, t) = u(pi, t) = 0", domain=(0, "pi"))
    ),
    "drift": lambda: pde.stability(system(f"u_t = u_xx - 40*u_x + 369*u; {ZERO_ENDS}")),
    "pieces": lambda: pde.stability(system(f"u_t = dx(where(x < 0.5, 1, 3)*u_x); {ZERO_ENDS}")),
    "pie": lambda: pde.stability(pde.Pie.from_operators(T=GREEN, A=1 + 9.5 * GREEN)),
    "gain": lambda: pde.hinf_gain(system("u_t = -u_x + w; u(0, t) = 0", y=MEAN)),
    "h2": lambda: pde.h2_norm(system("u_t = u_xx; u(0, t) = 0; u_x(1, t) = w(t)", y=MEAN), rtol=0.01),
    "margin": lambda: pde.stability_margin(system(DELAY), "lam", (0, 1.3)),
    "sampled margin": lambda: pde.stability_margin(system("z_t(t) = (exp(lam) - 3)*z(t)"), "lam", (0, 1)),
}


@cache
def proof(name):
    return PROOFS[name]()


@pytest.mark.parametrize("name", PROOFS)
def test_a_file_gives_the_result_again(name, tmp_path):
    first = proof(name)
    first.save(tmp_path / "proof.json")
    again = verify(tmp_path / "proof.json")
    assert again.certified and type(again) is type(first) and again.lyapunov == first.lyapunov
    for field in ("rigor", "margin", "notion", "norm", "decay_rate", "value", "start", "covered", "quantity"):
        assert getattr(again, field, None) == getattr(first, field, None), field


def test_the_sample_is_checked_without_a_search_or_a_solver():
    script = (
        "import sys; from pde.proofs import files, verification; "
        "print(verification.verified(files.CERTIFICATE_FILE.load(sys.argv[1]))); "
        "print([m for m in sys.modules if m.startswith(('pde.proofs.search', 'cvxopt', 'qics'))])"
    )
    lines = subprocess.run(
        [sys.executable, "-c", script, SAMPLE], capture_output=True, text=True, check=True
    ).stdout
    assert lines.splitlines() == [
        "Certified: exponential stability in the L2 norm of (z, past(z)). Rigor: exact.",
        "[]",
    ]
    assert "z_t(t) = -z(t - lam)" in SAMPLE.read_text()


def altered(name, path, value):
    data = json.loads(json.dumps(proof(name).to_data()))
    *parents, last = path
    place = data
    for key in parents:
        place = place[key]
    place[last] = value(place[last]) if callable(value) else value
    return data


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("heat", ["system", "parameters", "lam"], 9.83),
        ("heat", ["claim", "decay rate"], "0.07"),
        ("heat", ["witness", "margin"], "0"),
        ("heat", ["witness", "margin"], "-1"),
        ("delay", ["system", "parameters", "lam"], 1.58),
        ("delay", ["system", "equations"], ["z_t(t) = -lam*z(t)"]),
        ("delay", ["witness", "matrix", "rows", 0], lambda row: row + "1"),
        ("neutral", ["claim", "of"], "exponential stability"),
        ("neutral", ["witness", "shape"], "semidefinite"),
        ("formula", ["system", "equations", 0], "u_t = u_xx + 1.2*sin(x)*u"),
        ("gain", ["claim", "at most"], "0.4999"),
        ("gain", ["claim", "of"], "the H2 norm"),
        ("h2", ["claim", "at most"], "0.54"),
        ("margin", ["claim", "over", 0, 2], "1.6"),
        ("margin", ["claim", "over", 0, 1], "-0.001"),
        ("margin", ["witness", "sides"], []),
        ("margin", ["witness", "cells", "cuts"], lambda cuts: [*cuts, "0.999"]),
        ("sampled margin", ["margin", "start", "value"], "5"),
    ],
)
def test_an_altered_claim_or_witness_is_not_certified(name, path, value):
    found = verified(saved_from_data(altered(name, path, value)))
    assert (found.certified, found.rigor) == (False, None) and not math.isfinite(
        getattr(found, "value", math.nan)
    )


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("delay", ["witness", "margin"], "1" * 3000),
        ("delay", ["witness", "margin"], "1e999999999"),
        ("delay", ["witness", "margin"], 0.1),
        ("delay", ["witness", "matrix", "rows"], ["1"] * 3000),
        ("delay", ["witness", "matrix", "denominator"], "0"),
        ("delay", ["witness", "local", "R0", "entries", 0, 2, 0, 1], 5000),
        ("delay", ["witness", "variables"], {"drift": "exp(x)"}),
        ("delay", ["witness", "variables"], {"dual": True}),
        ("delay", ["claim"], {"of": "exponential stability", "at most": "1"}),
        ("delay", ["witness"], []),
        ("gain", ["claim", "inputs"], ["v"]),
        ("margin", ["witness", "cells"], {"corners": [[99, "1"], [0, "1"]], "degrees": [1]}),
    ],
)
def test_a_malformed_or_oversized_file_is_refused(name, path, value, tmp_path):
    content = {"format": "pde certificate", "version": 1, **altered(name, path, value)}
    (tmp_path / "proof.json").write_text(json.dumps(content))
    with pytest.raises(FileFormatError, match=r"proof\.json"):
        verify(tmp_path / "proof.json")


def test_damage_and_what_cannot_be_saved(tmp_path):
    for text in (SAMPLE.read_text()[:-40], SAMPLE.read_text().replace("1.5", "1.4")):
        (tmp_path / "proof.json").write_text(text)
        with pytest.raises(FileFormatError, match="damaged"):
            verify(tmp_path / "proof.json")
    with pytest.raises(pde.PdeError, match="no certificate"):
        pde.stability(system(HEAT, 10)).save(tmp_path / "none.json")
    with pytest.raises(pde.PdeError, match="callable"):
        pde.stability(system(HEAT.replace("lam", "k(x)"), k=lambda x: x)).save(tmp_path / "none.json")
    assert not (tmp_path / "none.json").exists()


def test_latex_shows_the_claim_and_the_functional():
    assert r"V = \int_{0}^{1} {u(x)}^2\,dx" in proof("heat").latex()
    assert r"e^{-0.05\,t}" in proof("heat")._repr_latex_()
    assert r"\le 0.500" in proof("gain").latex()
    assert not re.search(r"\d{8}|\de-\d", proof("delay").latex() + proof("wave").latex())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    results = [*map(proof, PROOFS), pde.stability(system(f"u_tt = u_xx; {ZERO_ENDS}"))]
    body = "\n".join(rf"\[{result.latex()}\]" for result in results)
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, input=b"", check=False
    )
    assert done.returncode == 0, done.stdout[-600:]
