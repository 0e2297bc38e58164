"""The shapes in the annotations of the numerical rooms are the shapes of the arrays."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.long
def test_every_stated_shape_holds():
    run = subprocess.run(
        [sys.executable, "-m", "tests.shapes"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
