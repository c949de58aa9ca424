"""How much work the search will need to close its gap, judged by how the bound has risen."""

from __future__ import annotations

import math

_FIRST_LOOK = 0.2  # work; a small model is solved before it
_STEP = 1.5  # the work grows by this factor from one look to the next
_HORIZON = 30.0  # work: about as long as a user waits for a proof without wanting a better point
_MOST_STEPS = 5.0  # past the horizon; a gap that needs more of them will take days
_LEAST_NEED = 0.15  # since the tree needs the very optimum, too


class Outlook:
    """A tree's bound rises by about the same amount whenever its work is multiplied by the same."""

    def __init__(self) -> None:
        self.is_stalled: bool | None = None
        """None until the gap has been watched for a while."""
        self.need = 1.0
        """What all other searches keep of their shares. It is less where the end is in sight."""
        self._work, self._bound = 0.0, -math.inf
        """At the last look."""

    def watch(self, work: float, bound: float, value: float) -> None:
        """`work` is all that has gone into the bound, and `value` is the incumbent's."""
        if work < max(_FIRST_LOOK, _STEP * self._work):
            return
        if self._work:
            gain, gap = bound - self._bound, value - bound
            steps = gap / gain if 0.0 < gain < math.inf else math.inf
            excess = steps * math.log(work / self._work) - math.log(_HORIZON / work)
            self.is_stalled = excess > 0.0 and steps > _MOST_STEPS
            self.need = max(math.exp(min(excess, 0.0)), _LEAST_NEED)
        self._work, self._bound = work, bound
