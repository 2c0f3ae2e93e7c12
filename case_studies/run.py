"""Execute the notebooks in place: ``python case_studies/run.py [notebook ...]``."""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from ipykernel.kernelspec import make_ipkernel_cmd
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def execute(notebook):
    """Run a notebook's cells with this interpreter, and return it with their new outputs."""
    client = NotebookClient(
        notebook,
        timeout=900,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": FOLDER}},
    )
    # The kernel registered as "python3" may belong to another environment.
    manager = client.km = client.create_kernel_manager()
    manager.kernel_spec.argv = make_ipkernel_cmd()
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # Private sockets, so that no port is opened.
            manager.transport, manager.ip = "ipc", f"{sockets}/kernel"
        client.execute(env={**os.environ, "SPATIAL_ZOO_PROGRESS": "0"}, cleanup_kc=True)
    return notebook


def shrink(encoded):
    """Give a PNG 256 colours, which takes a map to about a third of its size."""
    image, file = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        file, "PNG", optimize=True
    )
    return base64.b64encode(file.getvalue()).decode()


def main(paths):
    for path in paths:
        notebook = execute(nbformat.read(path, as_version=4))
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                if "image/png" in output.get("data", {}):
                    output.data["image/png"] = shrink(output.data["image/png"])
        nbformat.write(notebook, path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or NOTEBOOKS)
