"""Ctrl-C and SIGTERM end a run in good order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class _Terminated(KeyboardInterrupt):
    """SIGTERM. As a SystemExit it would pass for a model's own call of sys.exit."""


class Interrupts:
    """Signal handlers that raise at once or, within ``held``, at its end or a second signal."""

    def __init__(self) -> None:
        self._holding = False
        self._pending: KeyboardInterrupt | None = None

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take over the signals that the program has left at their defaults."""
        main = threading.current_thread() is threading.main_thread()
        taken = [n for n, default in _DEFAULTS.items() if main and signal.getsignal(n) is default]
        for number in taken:
            signal.signal(number, self._handle)
        try:
            yield
        except _Terminated:
            raise SystemExit(128 + signal.SIGTERM) from None
        finally:
            for number in taken:
                signal.signal(number, _DEFAULTS[number])

    @contextmanager
    def held(self) -> Iterator[None]:
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
            pending, self._pending = self._pending, None
        if pending is not None:
            raise pending

    def _handle(self, number: int, frame: FrameType | None) -> None:
        interrupt = _Terminated() if number == signal.SIGTERM else KeyboardInterrupt()
        if not self._holding or self._pending is not None:
            raise interrupt
        self._pending = interrupt
