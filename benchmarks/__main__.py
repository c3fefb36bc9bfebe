"""Run every benchmark, each in a new process and on one thread: ``make bench``."""

import os
import pkgutil
import subprocess
import sys
from pathlib import Path


def main() -> int:
    settings = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    names = {module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])}
    runs = [
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=settings)
        for name in sorted(names - {"__main__", "measure"})
    ]
    return max(abs(run.returncode) for run in runs)


if __name__ == "__main__":
    sys.exit(main())
