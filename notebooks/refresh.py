"""Run notebooks and store their output: python notebooks/refresh.py NOTEBOOK ..."""

import sys

import nbformat
from nbclient import NotebookClient

for path in sys.argv[1:]:
    notebook = nbformat.read(path, 4)
    # Joined streams keep only a progress bar's last state. GitHub would show every one.
    NotebookClient(notebook, timeout=600, coalesce_streams=True, record_timing=False).execute()
    nbformat.write(notebook, path)
