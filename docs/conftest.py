import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    # The manual's examples write files.
    monkeypatch.chdir(tmp_path)
