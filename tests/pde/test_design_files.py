"""Saved designs: they open whole, and a changed one is refused or not certified."""

import json
import pickle
from pathlib import Path

import pytest

import opvar
import pde

SAMPLES = Path(__file__).parent / "samples"
PLANT = {
    "equations": "z_t(t) = z(t) - 0.5*z(t - 1) + w(t) + f(t); z(0) = 1",
    "inputs": ["w", "n", "f"],
    "outputs": {"state": "z(t)", "effort": "f(t)", "y": "z(t) + n(t)"},
}


@pytest.mark.parametrize(
    ("name", "field", "start"),
    [
        ("design-lqr-v1", "closed_loop", "f(t) = "),
        ("design-observer-v1", "combined", "ux_hat_t(x, t) = "),
        ("design-output-feedback-v1", "controller", "q1_t(t) = "),
    ],
)
def test_samples_of_version_1_are_certified(name, field, start):
    data = json.loads((SAMPLES / f"{name}.json").read_text("utf-8"))
    design = pde.load(SAMPLES / f"{name}.json")
    assert (design.certified, design.stability.certified, design.optimum) == (True, True, data["optimum"])
    assert design.optimum <= design.value <= 1.06 * design.optimum
    assert design.law.startswith(start)
    assert isinstance(getattr(design, field), pde.System)


def test_a_design_comes_back_whole(tmp_path):
    design = pde.h2_observer(pde.System(**PLANT), measured="y", control="f")
    design.save(tmp_path / "design.json")
    for again in (pde.verify(tmp_path / "design.json"), pickle.loads(pickle.dumps(design))):
        for name in (
            "law",
            "value",
            "optimum",
            "rigor",
            "reason",
            "closed_loop",
            "estimator",
            "combined",
            "gain",
        ):
            assert getattr(again, name) == getattr(design, name), name
    assert r"\hat{z}" in design.latex()
    assert f"{design.value:.12g}" in design.latex()


def weaker_gain(data):
    """The law and the gain still agree, and no longer stabilize."""
    old = data["gain"]["terms"][-1][2].lstrip("-")
    data["law"] = [line.replace(old, "0.001") for line in data["law"]]
    data["gain"]["terms"] = [[*t[:2], t[2].replace(old, "0.001"), t[3]] for t in data["gain"]["terms"]]


@pytest.mark.parametrize(
    "change",
    [
        weaker_gain,
        lambda data: data["bound"]["claim"].update({"at most": "0.01"}),
        lambda data: data["plant"]["equations"].__setitem__(0, "u_t = u_xx + 50*u + w(t)"),
    ],
)
def test_a_changed_design_is_not_certified(tmp_path, change):
    assert not pde.verify(changed(tmp_path, change)).certified


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data["law"].__setitem__(-1, "f(t) = 0"), "law is not the one"),
        (lambda data: data["bound"]["claim"].update(outputs=["effort"]), "whole closed loop"),
        (lambda data: data.update(design="h2_controller"), "H2 norm"),
        (lambda data: data.update(design="pid"), "must be one of"),
        (lambda data: data["gain"]["terms"].append([99, 0, "1", False]), "term of the gain"),
        (lambda data: data["gain"]["sources"].append(["u", "1", "0"]), "entries of a gain"),
        (lambda data: data.pop("stability"), "stability"),
        (lambda data: data.update(optimum="low"), "optimum"),
    ],
)
def test_a_damaged_design_is_refused(tmp_path, change, message):
    with pytest.raises(opvar.FileFormatError, match=message):
        pde.load(changed(tmp_path, change))


def changed(folder, change):
    data = json.loads((SAMPLES / "design-output-feedback-v1.json").read_text("utf-8"))
    del data["checksum"]
    change(data)
    (folder / "changed.json").write_text(json.dumps(data), "utf-8")
    return folder / "changed.json"


def test_what_cannot_be_saved_or_verified_says_why(tmp_path):
    text = "z_t(t) = k(1)*z(t) + w(t) + f(t)"
    plant = pde.System(
        text, parameters={"k": lambda c: c}, inputs=["w", "f"], outputs={"y": "z(t)", "e": "f"}
    )
    with pytest.raises(pde.PdeError, match="k is a callable"):
        pde.hinf_controller(plant, control="f").save(tmp_path / "design.json")
    assert not list(tmp_path.iterdir())
    pde.System(**PLANT).save(tmp_path / "plant.json")
    assert pde.load(tmp_path / "plant.json") == pde.System(**PLANT)
    with pytest.raises(opvar.FileFormatError, match="no proof"):
        pde.verify(tmp_path / "plant.json")
