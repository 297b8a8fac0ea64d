"""What a run tells its user, and how it hears that it must stop."""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from pstokes.errors import Interrupted
from pstokes.optimise.outcome import Watcher
from pstokes.problem.schedule import Schedule
from pstokes.runtime.parallel import together

if TYPE_CHECKING:
    from pstokes.measured.trials import Trial

LONG = 2.0  # seconds, after which a loop over the time steps shows its progress and can be stopped within
SHOWN_EVERY = 10.0  # seconds between its further lines


class Reporter(Watcher):
    """This one only warns. The command line overrides the methods that report. Every method is collective."""

    def __init__(self, comm: MPI.Comm, time_limit: float | None) -> None:
        self.comm, self.time_limit = comm, time_limit
        self.started = self._sweep_started = self.checkpointed = time.monotonic()
        self._first_step = 0
        self._shown_at, self._stopping, self._warned = LONG, False, set[str]()

    def begun(self) -> None:
        """The input is read and found good."""

    def tried(self, trial: Trial) -> None:
        """One more β of a search."""

    def finished(self, about: Mapping[str, Any], path: Path | None) -> None:
        """One result is written. `about` has its attributes and small tables."""

    def warn(self, text: str) -> None:
        with together(self.comm):  # the host may have turned warnings into errors
            if self.comm.rank == 0:
                warnings.warn(text, stacklevel=2)

    def doubt(self, text: str) -> None:
        """A warning, which is not repeated for other numbers."""
        if (kind := re.sub(r"\d[\d.e+-]*", "", text)) not in self._warned:
            self._warned.add(kind)
            self.warn(text)

    def signal(self) -> str | None:
        """The name of a signal that this rank has received. Not collective."""
        return None

    def seconds(self) -> float:
        return time.monotonic() - self.started

    def wants_stop(self) -> str | None:
        late = self.time_limit is not None and self.seconds() >= self.time_limit
        cause = self.comm.allreduce(self.signal() or ("-time_limit" if late else ""), op=max)
        self._stopping = bool(cause)
        return cause or None

    def checkpointed_at(self, place: str) -> None:
        self.checkpointed = time.monotonic()
        self.say(f"checkpoint written at {place}")

    def resumed(self, done: int) -> None:
        """A loop over the time steps starts after so many."""
        self._sweep_started, self._shown_at, self._first_step = time.monotonic(), LONG, done

    def stepped(self, done: int, schedule: Schedule) -> None:
        """Once a run is stopping, the sweeps that its checkpoint needs go to their end."""
        if not done:
            self.resumed(0)
        elif (elapsed := self.comm.bcast(time.monotonic() - self._sweep_started)) >= LONG:
            if elapsed >= self._shown_at:
                self._shown_at = elapsed + SHOWN_EVERY
                left = elapsed * (schedule.steps - done) / (done - self._first_step)
                place = f"{done} of {schedule.steps}, t = {done * schedule.interval:.6g}"
                self.say(f"time step   {place}, about {left:.0f} s left")
            if not self._stopping and (cause := self.wants_stop()):
                raise Interrupted(f"stopped by {cause} at step {done} of {schedule.steps}")
