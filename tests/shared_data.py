"""The real data sets, which cannot be redistributed and so live beside the checkout."""

import os
from pathlib import Path

import pytest

ROOT = Path(os.environ.get("MAXENT_IRL_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def shared(relative):
    """The path of a file or folder of the data, or a skip if it is not there."""
    path = ROOT / relative
    if not path.exists():
        pytest.skip(f"{relative} is not in {ROOT}; set MAXENT_IRL_TEST_DATA to the folder of the data sets")
    return path
