"""Run notebooks, and store their outputs in them."""

import tempfile
from pathlib import Path

import nbclient
import nbformat
import tyro
from jupyter_client import AsyncKernelManager

from keras_sharedbasis.utils.files import atomic_path


def main(notebooks: tuple[Path, ...], /) -> None:
    for path in notebooks:
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:  # for the files that the notebook writes
            kernel = AsyncKernelManager(transport="ipc", ip=str(Path(folder, "kernel")))
            client = nbclient.NotebookClient(
                notebook, kernel, record_timing=False, coalesce_streams=True
            )
            client.execute(cwd=folder, cleanup_kc=True)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # It holds progress bars, and TensorFlow's remarks on this machine.
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        with atomic_path(path) as temporary:
            nbformat.write(notebook, temporary)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
