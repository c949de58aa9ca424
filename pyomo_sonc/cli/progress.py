"""A line that shows how far a solve has come."""

from __future__ import annotations

import math
import shutil
import sys

from pyomo_sonc.plugins.sonc_bb.solving import relative_gap
from pyomo_sonc.search.outcome import Progress


class ProgressLine:
    """On a terminal each report overwrites the last; elsewhere each has a line of its own."""

    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._width = 0

    def show(self, progress: Progress) -> None:
        gap = relative_gap(progress.value, progress.bound)
        incumbent = f"{progress.value:.7g}" if math.isfinite(progress.value) else "none"
        line = (
            f"{progress.seconds:.0f} s  gap {f'{gap:.2%}' if gap < 100 else '-'}  "
            f"incumbent {incumbent}  bound {progress.bound:.7g}  nodes {progress.nodes}"
        )
        if self._in_place:
            self._overwrite(line[: shutil.get_terminal_size().columns - 1])
        else:
            print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            self._overwrite("")

    def _overwrite(self, line: str) -> None:
        # The cursor returns to the start, so that a warning or an echoed ^C is not appended.
        print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
