"""Third-party data that is not ours to commit. Tests that need it skip where it is absent."""

import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def reference_path(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"reference data {name} is absent")
    return FOLDER / name


def reference_json(name):
    return json.loads(reference_path(name).read_text())
