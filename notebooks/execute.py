"""Execute every notebook in this folder. With --save, store the new output."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    # The kernel is started as `python`, which must be this environment's.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
        notebook.metadata.pop("language_info", None)
        if "--save" in sys.argv:
            nbformat.write(notebook, path)
