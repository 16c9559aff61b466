"""These classes represent arrays while a kernel is traced."""

import math
from typing import Any, NamedTuple

import numpy as np

from .emit import Pointer, Value, zero


class Lane(NamedTuple):
    """A lane refers to one element of a vector, which is extracted only if it is read alone."""

    vector: Value
    position: int

    def extract(self) -> Value:
        return self.vector.lane(self.position)


class ScratchRegisters:
    """A scratch array is held as the values that were last stored in it, in double precision.

    It takes no memory, and its offsets must be known while tracing. Compilers call this scalar replacement.
    """

    def __init__(self, size: int, builder: Any) -> None:
        self.elements: list[Any] = [0.0] * size
        self.builder = builder

    def __getitem__(self, offset: int) -> Any:
        element = self.elements[offset]
        return element.extract() if isinstance(element, Lane) else element

    def __setitem__(self, offset: int, value: Any) -> None:
        if isinstance(value, Value) and value.lanes:
            for position in range(value.lanes):
                self.elements[offset + position] = Lane(value, position)
        else:
            self.elements[offset] = zero(self.builder).convert(value) if isinstance(value, Value) else float(value)

    def _intact_vector(self, offset: int) -> Value | None:
        """Return the vector that was stored at this offset, if all of it is still there."""
        first = self.elements[offset]
        if not isinstance(first, Lane) or first.position:
            return None
        lanes = [Lane(first.vector, position) for position in range(first.vector.lanes)]
        return first.vector if self.elements[offset : offset + len(lanes)] == lanes else None

    def vectors(self) -> dict[int, Value]:
        """Return every stored vector that is still intact, by its offset."""
        return {offset: vector for offset in range(len(self.elements)) if (vector := self._intact_vector(offset))}

    def vector(self, offset: int, lanes: int) -> Value:
        """Return consecutive elements as a vector, which is put together lane by lane unless it was stored whole."""
        intact = self._intact_vector(offset)
        if intact and intact.lanes == lanes:
            return intact
        vector = zero(self.builder, lanes)
        for position in range(lanes):
            element = self[offset + position]
            if element != 0:
                vector = vector.with_lane(position, zero(self.builder).convert(element))
        return vector


class TracedArray:
    """A traced array views C-contiguous storage from the offset `start`. Only its first length can be unknown."""

    def __init__(self, storage: Pointer | ScratchRegisters, shape: tuple[Any, ...], start: Any = 0) -> None:
        self.storage, self.shape, self.start = storage, shape, start

    def _offset(self, indices: tuple[Any, ...]) -> Any:
        offset = self.start
        for axis, index in enumerate(indices):
            offset = offset + index * math.prod(self.shape[axis + 1 :])
        return offset

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            kept = range(self.shape[0])[key]
            return TracedArray(self.storage, (len(kept), *self.shape[1:]), self._offset((kept.start,)))
        indices = key if isinstance(key, tuple) else (key,)
        if len(indices) < len(self.shape):
            return TracedArray(self.storage, self.shape[len(indices) :], self._offset(indices))
        return self.load(self._offset(indices))

    def __setitem__(self, key: Any, value: Any) -> None:
        self.storage[self._offset(key if isinstance(key, tuple) else (key,))] = value

    def load(self, offset: Any) -> Any:
        """Return the element at an offset in the storage. Arithmetic on single elements is in double precision."""
        element = self.storage[offset]
        return element.as_double() if isinstance(element, Value) else element


def load_element(array: Any, offset: Any) -> Any:
    """Do the work of `simd.load_at` on a static or a traced array."""
    return array.item(offset) if isinstance(array, np.ndarray) else array.load(array.start + offset)


def store_element(array: TracedArray, offset: Any, value: Any) -> None:
    """Do the work of `simd.store_at` on a traced array."""
    array.storage[array.start + offset] = value
