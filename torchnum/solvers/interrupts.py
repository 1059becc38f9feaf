"""Turn Ctrl-C into a request that the loop answers at its next check."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred_interrupt(*, patient: bool) -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C sets. A second one raises at once, unless `patient`.

    A program's own handler is left alone.
    """
    pressed = threading.Event()
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield pressed
        return

    def handle(number: int, frame: FrameType | None) -> None:
        if pressed.is_set() and not patient:
            raise KeyboardInterrupt
        pressed.set()

    signal.signal(signal.SIGINT, handle)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
