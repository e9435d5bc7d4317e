import os
import shutil
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

# The pages that read a data set which is no part of the project.
DATA_FILES = {"for_ab_tests.rst": "hillstrom.csv"}


@pytest.fixture(autouse=True)
def _in_scratch_folder(request, tmp_path, monkeypatch):
    # The manual's examples write files.
    if name := DATA_FILES.get(request.path.name):
        source = Path(os.environ.get("RATEREG_DATA", "")) / name
        if not source.exists():
            pytest.skip(f"RATEREG_DATA does not name a folder with {name}")
        shutil.copy(source, tmp_path)
    monkeypatch.chdir(tmp_path)
