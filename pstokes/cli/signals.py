"""Signals that ask for a checkpoint. A handler only takes note; the ranks agree to stop between iterations."""

import signal
import time

STOPPING = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
started = time.monotonic()
received: list[str] = []


def listen() -> None:
    for number in STOPPING:
        signal.signal(number, _note)


def release() -> None:
    """Let signals end the process as usual, for the commands that have no checkpoint."""
    for number in STOPPING:
        signal.signal(number, signal.SIG_DFL)
    if received:
        signal.raise_signal(signal.Signals[received[0]])


def ignore() -> None:
    """Python drops its handlers as it exits, and a late signal would then replace the exit code."""
    for number in STOPPING:
        signal.signal(number, signal.SIG_IGN)


def _note(number: int, frame: object) -> None:
    received.append(signal.Signals(number).name)
    if number == signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C ends the run at once
