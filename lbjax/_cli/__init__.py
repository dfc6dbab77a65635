"""The `lbjax` command: setting up its process, and turning failures into one line."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from . import commands
from .flags import parse, say
from .printing import held_warnings, in_flags

_CACHE_SECONDS = 30 * 24 * 3600


def main(argv: Sequence[str] | None = None) -> int:
    flags, code = parse(sys.argv[1:] if argv is None else argv), 0
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that a terminal cannot show
    try:
        # Warnings are held back, so that a failure is the only line on stderr.
        with held_warnings() as caught:
            # A program that calls `main` keeps its own settings.
            if argv is None:
                os.environ["MPLBACKEND"] = "agg"  # One that a notebook passes on may be missing.
                _start_jax(with_cache=flags.command == "fit")
            (commands.run_fit if flags.command == "fit" else commands.run_study)(flags)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141  # What was written before the reader left still needs its warnings.
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        say("error", in_flags(error) or "out of memory")
        return 1
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say("warning", in_flags(message))
    return code


def _start_jax(with_cache: bool) -> None:
    """On the CPU unless the user names a platform, since programs compile fastest there."""
    if os.environ.get("LBJAX_NO_CACHE"):
        jax.config.update("jax_enable_compilation_cache", False)
    elif with_cache:
        with contextlib.suppress(OSError, RuntimeError):  # There may be no home folder.
            folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(_cache_folder())
            jax.config.update("jax_compilation_cache_dir", folder)
        # By default, JAX keeps only programs that took a second to compile, and few of ours do.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # JAX compiles afresh if an entry is damaged or cannot be written, so no result changes.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if (named := os.environ.get("JAX_PLATFORMS")) is None:
        jax.config.update("jax_platforms", "cpu")
    try:
        jax.devices()
    except (RuntimeError, AssertionError):  # The latter is for "cuda" on a machine with no GPU.
        advice = "install its build for that hardware, or unset the variable to use the CPU"
        raise ValueError(f"JAX cannot start JAX_PLATFORMS={named}: {advice}") from None


def _cache_folder() -> Path:
    """One that only the user can write to, since JAX runs what it finds there."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
    folder = (base if base.is_absolute() else Path.home() / ".cache") / "lbjax"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if os.name == "posix" and (folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o22):
        raise PermissionError("others could put code in this folder")
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            if path.stat().st_mtime < time.time() - _CACHE_SECONDS:
                path.unlink()
    return folder
