"""Keeping compiled programs from one run of the command to the next.

JAX's own cache would save only half of the wait, since a program must be traced to be looked up in
it. Whatever goes wrong with the folder or a file, the command compiles afresh and goes on.
"""

import contextlib
import io
import os
import pickle
import platform
import sys
import time
from collections.abc import Callable
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._engine.output import write_whole

_KEPT_SECONDS = 30 * 24 * 3600


class Cache:
    def __init__(self) -> None:
        base = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
        self._folder = (base if base.is_absolute() else Path.home() / ".cache") / "lbjax"
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        details = self._folder.stat()
        if os.name == "posix" and (details.st_uid != os.getuid() or details.st_mode & 0o022):
            raise PermissionError("others could put code in this folder")
        for path in self._folder.glob("*.program"):
            with contextlib.suppress(OSError):
                if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    path.unlink()
        self._loaded: dict[Any, Any] = {}
        # Everything but its arguments that a compiled program depends on.
        files = sorted(Path(__file__).parents[1].rglob("*"))
        source = b"".join(path.read_bytes() for path in files if path.suffix in (".py", ".json"))
        settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX", "XLA")))
        machine = platform.node(), np.show_config("dicts")["SIMD Extensions"]
        versions = sys.version, *map(version, ("jax", "jaxlib", "optax", "numpy"))
        self._circumstances = sha256(source + repr((settings, machine, versions)).encode()).digest()

    def value(self, key: Any, compute: Callable[[], Any]) -> Any:
        """What an earlier run stored under this key, or else `compute()`, which is then stored."""
        pickler = pickle.Pickler(name := io.BytesIO())
        pickler.fast = True  # so that equal keys give equal bytes
        pickler.dump((self._circumstances, key))
        path = self._folder / f"{sha256(name.getvalue()).hexdigest()}.program"
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if sha256(content[32:]).digest() == content[:32]:
                return pickle.loads(content[32:])
        content = pickle.dumps(value := compute())
        with contextlib.suppress(OSError):
            write_whole({path: sha256(content).digest() + content})
        return value

    def program(self, key: Any, jitted: Any, arguments: tuple[Any, ...]) -> Any:
        """The compiled program, or None for one that cannot be kept."""

        def serialised() -> Any:
            # LAPACK's routines are loaded only when a call to one is lowered.
            lowered = jitted.lower(*arguments)
            return None if "_ffi" in lowered.as_text() else serialize(lowered.compile())

        if key not in self._loaded:
            parts, one = self.value(key, serialised), jax.devices()[:1]
            self._loaded[key] = parts and deserialize_and_load(*parts, None, one)  # type: ignore
        return self._loaded[key]
