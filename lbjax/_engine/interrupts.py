"""Ctrl-C, which Python drops if it arrives in a callback, such as JAX's for the garbage collector.

Nothing here may import JAX.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


def _is_ours_to_handle() -> bool:
    in_main = threading.current_thread() is threading.main_thread()
    return in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def on_interrupt(act: Callable[[], object]) -> bool:
    """Act in place of raising `KeyboardInterrupt`, unless the signal is handled or ignored."""
    if ours := _is_ours_to_handle():
        signal.signal(signal.SIGINT, lambda *_: act())
    return ours


@contextlib.contextmanager
def interrupts_held() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at the end, where it cannot be lost."""
    held: list[bool] = []
    ours = on_interrupt(lambda: held.append(True))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if held:
        raise KeyboardInterrupt
