"""Progress through long work, with the time that is left."""

import logging
import time

_log = logging.getLogger("fastigapw")
QUIET_SECONDS = 10.0  # shorter work is not worth a line


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Every item is logged at DEBUG, which a terminal shows in place, and one at INFO after each quiet spell."""

    def __init__(self, total: int, what: str) -> None:
        self._total, self._what, self._done = total, what, 0
        self._start = self._spoke = time.perf_counter()

    def advance(self) -> None:
        self._done, now = self._done + 1, time.perf_counter()
        left = (now - self._start) * (self._total / self._done - 1)
        is_due = now - self._spoke > QUIET_SECONDS and self._done < self._total
        self._spoke = now if is_due else self._spoke
        message = "Solved %d of %d %s; about %s left in this pass"
        _log.log(
            logging.INFO if is_due else logging.DEBUG, message, self._done, self._total, self._what, duration(left)
        )
