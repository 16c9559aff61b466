"""Defines the estimates of time and memory that each solver gives before it runs."""

from typing import NamedTuple

USE_AUTO = "Use --method auto, which goes on to a method that works; 'rdsbr info' lists the cost of each."


class Cost(NamedTuple):
    """A solver's estimate of its CPU seconds on the machine of the benchmarks, and of its own memory.

    `detail` is a remark for the table of `rdsbr info`.
    """

    seconds: float
    bytes: float
    detail: str = ""


class ModelSize(NamedTuple):
    """What is known of a model before it is laid out, which is enough for a lower bound on a solver's memory.

    Attributes:
        links: The links of one compartment that every species can hop over, and that windows must cover.
        binds: Whether a reaction has order 2 or 3.
    """

    compartments: int
    links: int
    species: int
    binds: bool
