"""Execute notebooks. With --save, keep their outputs."""

import sys
import tempfile

import nbclient
import nbformat
from jupyter_client.manager import AsyncKernelManager

for path in (argument for argument in sys.argv[1:] if argument != "--save"):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        manager = AsyncKernelManager(transport="ipc", ip=f"{folder}/kernel")  # opens no port
        client = nbclient.NotebookClient(notebook, manager, timeout=900, record_timing=False)
        client.execute(cleanup_kc=True)
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"ok: {path}")
