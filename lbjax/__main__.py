"""The `lbjax` command as a process of its own."""

import contextlib
import os
import sys
from pathlib import Path
from typing import NoReturn

from ._engine.interrupts import on_interrupt
from ._engine.output import discard_unfinished


def _stop() -> NoReturn:
    """At once, since an exception could be swallowed on its way out."""
    discard_unfinished()
    with contextlib.suppress(OSError):
        os.write(2, b"lbjax: error: interrupted\n")
    os._exit(130)


def command() -> int:
    on_interrupt(_stop)
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # the shell has closed it
            setattr(sys, name, Path(os.devnull).open(mode, encoding="utf-8"))  # noqa: SIM115
    from ._cli import main

    return main()


if __name__ == "__main__":
    sys.exit(command())
