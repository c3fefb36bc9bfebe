"""The course runs in Jupyter. Each exercise rejects its starting answer and accepts its solution."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

ROOT = Path(__file__).parents[2]
LESSONS = sorted((ROOT / "examples" / "lessons").glob("*.ipynb"))


def with_solutions(lesson):
    """Yield the code cells, and after each exercise its solution and its check again."""
    yield new_code_cell("%reset -f")
    for cell in nbformat.read(lesson, as_version=4).cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "code":
            last = cell.source
            yield new_code_cell(last, metadata={"verdict": "Not yet."} if "check" in tags else {})
        elif "solution" in tags:
            yield new_code_cell(re.search(r"```python\n(.*?)```", cell.source, re.DOTALL)[1])
            yield new_code_cell(last, metadata={"verdict": "Correct."})


@pytest.fixture(scope="module")
def executed():
    """One kernel runs all lessons, as starting it takes longer than a lesson."""
    notebook = new_notebook()
    for lesson in LESSONS:
        for cell in with_solutions(lesson):
            cell.metadata.lesson = lesson.stem
            notebook.cells.append(cell)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND", raising=False)
        patch.setenv("PYTHONPATH", str(ROOT))
        return NotebookClient(notebook, kernel_name="python3", allow_errors=True).execute().cells


def test_the_lessons_run_check_their_exercises_and_show_each_figure_once(executed):
    assert len({cell.metadata.lesson for cell in executed if "verdict" in cell.metadata}) == len(LESSONS) > 0
    for cell in executed:
        where = f"{cell.metadata.lesson}: {cell.source}"
        assert not [output.evalue for output in cell.outputs if output.output_type == "error"], where
        printed = "".join(output.get("text", "") for output in cell.outputs)
        assert cell.metadata.get("verdict", "") in printed and "Warning" not in printed, where
        figures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert figures == bool(re.search(r"\.plot\w*\(", cell.source)), where
