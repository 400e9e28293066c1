"""An array that grows by batches, whose earlier states share its memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(eq=False)
class Room:
    """Spare rows behind an array. Filled rows never change, so earlier views stay true."""

    store: Any = None
    filled: int = 0

    def __getstate__(self) -> None:
        return None

    def appended(self, rows: Any, new: Any) -> tuple[Any, "Room"]:
        """All the rows, with each column contiguous, and the room behind them."""
        size, total, room = len(rows), len(rows) + len(new), self
        # A copy of the estimator, or a batch that was refused, may have taken the room.
        if self.store is None or self.filled != size or total > len(self.store):
            room = Room(np.empty((total + total // 2, rows.shape[1]), order="F"))
            room.store[:size] = rows
        room.filled = total
        room.store[size:total] = new
        return room.store[:total], room
