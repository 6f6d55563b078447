"""Presets, targets, built-in studies and the papers' figures, each file with its source."""

import csv
import tomllib
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent


def read_toml(relative_path: str) -> dict[str, Any]:
    return tomllib.loads((FOLDER / relative_path).read_text(encoding="utf-8"))


def read_rows(relative_path: str) -> list[dict[str, str]]:
    """A shipped CSV file's rows. Lines that start with `#` give its source and are skipped."""
    lines = (FOLDER / relative_path).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def read_column(relative_path: str, column: str) -> list[float]:
    return [float(row[column]) for row in read_rows(relative_path)]


def presets(model: str) -> dict[str, dict[str, Any]]:
    """A model's presets by name. A file's `extends` names the preset that it changes."""
    files = {
        path.stem: read_toml(f"presets/{model}/{path.name}")
        for path in sorted((FOLDER / "presets" / model).glob("*.toml"))
    }

    def resolved(name: str) -> dict[str, Any]:
        values = dict(files[name])
        parent = values.pop("extends", None)
        return values if parent is None else resolved(parent) | values

    return {name: resolved(name) for name in files}


def studies() -> dict[str, Path]:
    """The spec file of each built-in study, by name."""
    return {path.stem: path for path in sorted((FOLDER / "studies").glob("*.toml"))}
