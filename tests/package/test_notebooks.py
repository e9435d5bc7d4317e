"""The notebooks run, at a small size, and are stored with their output."""

from pathlib import Path

import nbclient
import nbformat
import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("RATEREG_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)

    def outputs():
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    def figures():
        return sum("image/png" in output.get("data", {}) for output in outputs())

    stored = figures()
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": FOLDER}}).execute()
    assert figures() == stored > 0
    assert not any("RateregWarning" in output.get("text", "") for output in outputs())
