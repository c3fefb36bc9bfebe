"""What a user gets from an install."""

import os
import re
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest

from opvar.support.extras import require

ROOT = Path(__file__).parent.parent
PACKAGES = ["opvar", "pde", "galerkin"]
CORE = ["attrs", "mpmath", "numpy", "python-flint", "scipy", "sympy", "tqdm"]
EXTRAS = {
    "matplotlib",
    "hypothesis",
    "cvxopt",
    "qics",
    "clarabel",
    "scs",
    "sksundae",
    "numba",
    "dask",
    "control",
}


def test_importing_loads_no_extra():
    script = "import sys, opvar, opvar.lpi, pde, galerkin; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "galerkin" in loaded
    assert not EXTRAS & set(loaded)


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        require("no_such_plotting_library", "plot")


def test_the_wheel_runs_the_readme_without_any_extra(tmp_path):
    """The environment is new, and borrows the core dependencies alone, so that no network is needed."""
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert {f"{package}/py.typed" for package in PACKAGES} <= set(zipfile.ZipFile(wheel).namelist())

    home = tmp_path / "environment"
    venv.create(home, symlinks=sys.platform != "win32")
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    python, site = Path(paths["scripts"]) / "python", Path(paths["purelib"])
    for distribution in map(metadata.distribution, CORE):
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            (site / name).symlink_to(distribution.locate_file(name))
    install = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-index",
        "--no-compile",
        wheel,
    ]
    subprocess.run(install, check=True, capture_output=True)

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    (tmp_path / "example.py").write_text(example, "utf-8")
    # The console of Windows has no Greek letters or integral signs.
    settings = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    settings["PYTHONIOENCODING"] = "cp1252"
    printed = subprocess.check_output([python, "example.py"], cwd=tmp_path, env=settings, encoding="cp1252")
    assert printed.startswith("PIE on")
    assert "Certified" in printed
