"""Memory that is used again and again: fresh pages would cost as much as the work in them."""

import math
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Floats


class Workspace:
    """Arrays by name. Asking for a name again ends the life of its last array."""

    def __init__(self) -> None:
        self._rooms: dict[str, Any] = {}

    def __call__(self, name: str, shape: tuple[int, ...], dtype: Any = float) -> Floats:
        """An array with arbitrary entries, which starts on a cache line."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._rooms or len(self._rooms[name]) < size:
            self._rooms.pop(name, None)
            room = np.empty(size + 64, np.uint8)
            self._rooms[name] = room[-room.ctypes.data % 64 :][:size]
        return self._rooms[name][:size].view(dtype).reshape(shape)
