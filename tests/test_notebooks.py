import nbclient
import nbformat
import pytest
from jupyter_client import AsyncKernelManager

from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    kernel = AsyncKernelManager(transport="ipc")
    nbclient.NotebookClient(notebook, kernel, timeout=900).execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
