"""A folder of finished cells, from which a study resumes. Everything in it is JSON."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._engine.output import write_whole
from ._error import Row

FORMAT = 1
SETTINGS = "settings.json"


class Store:
    """Only the first process touches the folder; it tells the others what it found."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self._folder, self._settings = folder, json.loads(json.dumps(settings))

    def finished_cells(self, names: list[str]) -> dict[str, list[Row]]:
        """Check the whole folder, before any work is done and anything is written."""
        found: dict[str, Any] = {}
        if jax.process_index() == 0:
            try:
                found = {"cells": self._open(names)}
            except (ValueError, OSError) as error:
                if jax.process_count() == 1:
                    raise
                found = {"error": str(error)}
        found = _from_first_process(found)
        if "error" in found:
            raise ValueError(found["error"])
        return {
            name: [{k: math.nan if v is None else v for k, v in row.items()} for row in rows]
            for name, rows in found["cells"].items()
        }

    def save(self, name: str, rows: list[Row]) -> None:
        if jax.process_index() == 0:
            # JSON has no NaN.
            plain = [{k: None if v != v else v for k, v in row.items()} for row in rows]
            self._write(f"{name}.json", {"cell": name, "settings": self._settings, "rows": plain})

    def _open(self, names: list[str]) -> dict[str, list[Row]]:
        self._folder.mkdir(parents=True, exist_ok=True)
        cells = {}
        for path in [*self._folder.glob(SETTINGS), *sorted(self._folder.glob("cell-*.json"))]:
            content = self._read(path)
            if path.name != SETTINGS:
                if content.get("cell") != path.stem or path.stem not in names:
                    raise ValueError(f"{path} holds another cell than its name says: remove it")
                cells[path.stem] = content["rows"]
        if not (self._folder / SETTINGS).exists():
            self._write(SETTINGS, {"settings": self._settings})
        return cells

    def _write(self, name: str, content: dict[str, Any]) -> None:
        document = {"format": FORMAT, **content, "sha256": _digest(content)}
        write_whole({self._folder / name: json.dumps(document, indent=1).encode()})

    def _read(self, path: Path) -> dict[str, Any]:
        damaged = ValueError(f"{path} is damaged: remove it, and the study will make it again")
        try:
            content = json.loads(path.read_bytes())
            version = content.pop("format")
        except (ValueError, KeyError, AttributeError, TypeError):
            raise damaged from None
        if version != FORMAT:
            raise ValueError(
                f"{path} has format {version}, and this lbjax reads {FORMAT}: upgrade it"
            )
        if content.pop("sha256", None) != _digest(content):
            raise damaged
        for name, wanted in self._settings.items():
            if not _same(stored := content["settings"].get(name), wanted):
                raise ValueError(
                    f"{self._folder} holds a study with other settings ({name}: {stored} there, "
                    f"{wanted} now): use the same settings or another folder"
                )
        return content


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _same(stored: Any, wanted: Any) -> bool:
    """Equal, but for rounding in the numbers that identify a model or a function."""
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(_same, stored, wanted))
    if isinstance(stored, float) and isinstance(wanted, float):
        return math.isclose(stored, wanted, rel_tol=1e-4)
    return bool(stored == wanted)


def _from_first_process(content: dict[str, Any]) -> dict[str, Any]:
    if jax.process_count() == 1:
        return content
    from jax.experimental.multihost_utils import broadcast_one_to_all

    encoded = np.frombuffer(json.dumps(content).encode(), np.uint8).astype(np.int32)
    length = int(broadcast_one_to_all(np.int32(len(encoded))))
    received = broadcast_one_to_all(np.resize(encoded, length))
    return json.loads(np.asarray(received, np.uint8).tobytes())
