"""These classes represent arrays while a kernel is traced."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..simd import SHORT
from .emit import Value, zero


class FlatStorage(Protocol):
    """The elements of an array, by flat offset."""

    def __getitem__(self, offset: Any) -> Any: ...

    def __setitem__(self, offset: Any, value: Any) -> None: ...

    def vector(self, offset: Any, lanes: int) -> Value: ...


class Lane(NamedTuple):
    """A lane refers to one element of a vector, which is extracted only if it is read alone."""

    vector: Value
    position: int


class ScratchRegisters:
    """A scratch array is held as the values that were last stored in it, in double precision.

    It takes no memory, and its offsets must be known while tracing. Compilers call this scalar replacement.
    """

    def __init__(self, size: int, builder: Any) -> None:
        self.elements: list[Any] = [0.0] * size
        self.builder = builder

    def __getitem__(self, offset: int) -> Any:
        element = self.elements[offset]
        return element.vector.lane(element.position) if isinstance(element, Lane) else element

    def __setitem__(self, offset: int, value: Any) -> None:
        if isinstance(value, Value) and value.lanes:
            for place in range(value.lanes):
                self.elements[offset + place] = Lane(value, place)
        else:
            self.elements[offset] = zero(self.builder).like(value) if isinstance(value, Value) else float(value)

    def _intact_vector(self, offset: int) -> Value | None:
        """Return the vector that was stored at this offset, if all of it is still there."""
        first = self.elements[offset]
        if not isinstance(first, Lane) or first.position:
            return None
        lanes = [Lane(first.vector, place) for place in range(first.vector.lanes)]
        return first.vector if self.elements[offset : offset + len(lanes)] == lanes else None

    def vectors(self) -> dict[int, Value]:
        """Return every stored vector that is still intact, by its offset."""
        return {offset: vector for offset in range(len(self.elements)) if (vector := self._intact_vector(offset))}

    def vector(self, offset: int, lanes: int) -> Value:
        """Return consecutive elements as a vector, which is put together lane by lane unless it was stored whole."""
        if (whole := self._intact_vector(offset)) and whole.lanes == lanes:
            return whole
        vector = zero(self.builder, lanes)
        for place in range(lanes):
            if (element := self[offset + place]) != 0:
                vector = vector.with_lane(place, zero(self.builder).like(element))
        return vector


class TracedArray:
    """A traced array views C-contiguous storage from the offset `start`. Only its first length can be unknown."""

    def __init__(self, store: FlatStorage, shape: tuple[Any, ...], start: Any = 0) -> None:
        self.storage, self.shape, self.start = store, shape, start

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
        return self.at(self._offset(indices))

    def __setitem__(self, key: Any, value: Any) -> None:
        self.storage[self._offset(key if isinstance(key, tuple) else (key,))] = value

    def at(self, offset: Any) -> Any:
        """Arithmetic on single elements is in double precision."""
        element = self.storage[offset]
        return element.as_double() if isinstance(element, Value) else element


def element_at(array: Any, offset: Any) -> Any:
    return array.item(offset) if isinstance(array, np.ndarray) else array.at(array.start + offset)


def put_at(array: TracedArray, offset: Any, value: Any) -> None:
    array.storage[array.start + offset] = value


def short_at(array: TracedArray, offset: Any) -> Value:
    return array.storage.vector(array.start + offset, SHORT)
