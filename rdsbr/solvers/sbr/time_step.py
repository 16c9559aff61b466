"""This module defines what the driver tells every region to do: the weights of a step, and the change to the history.

The weights are those of the Adams-Bashforth predictor and the Adams-Moulton corrector for uneven steps.
"""

from typing import NamedTuple

from ...base.arrays import Array

STENCIL_SIZE = 4  # A dropped node is interpolated from this many others.


class TimeStep(NamedTuple):
    """One step of length `size` that ends at `time`, with its weights, which include the length.

    Attributes:
        rate_time: The time at which to evaluate the rates. It is `time`, moved off any switch of a rate.
        predictor: The weights of the last two derivatives in the predictor of the responses.
        mean_predictor: The weights of the last three derivatives in the predictor of the means.
        w_new, w_last, w_before: The corrector's weights of the new derivative and of the last two. They are also the
            quadrature weights of G.
        last_lane, before_lane: The history nodes that take the terms of G with `w_last` and `w_before`.
    """

    time: float
    size: float
    rate_time: float
    predictor: tuple[float, float]
    mean_predictor: tuple[float, float, float]
    w_new: float
    w_last: float
    w_before: float
    last_lane: int
    before_lane: int


class Stencils(NamedTuple):
    """Stencils are the lanes and the weights that interpolate each node from others, both as [STENCIL_SIZE, lane]."""

    lanes: Array
    weights: Array


class HistoryUpdate(NamedTuple):
    """The change to the history's nodes once a step is accepted. A lane of -1 means none.

    Attributes:
        dropped_lane: The node that is dropped. Its W goes to the lanes `stencil`, times the `stencil_weights`.
        new_lane: The node that starts a new column. It may reuse the dropped lane.
        previous_lane: The node before the new one. Its first step estimates the new column's second derivative.
        deferred: Whether the new column belongs to the end of the next step, so that it has no derivative yet.
        leak_span: The time over which to add up the leak from the windows, or 0 to skip that.
    """

    dropped_lane: int = -1
    stencil: tuple[int, ...] = (0,) * STENCIL_SIZE
    stencil_weights: tuple[float, ...] = (0.0,) * STENCIL_SIZE
    new_lane: int = -1
    previous_lane: int = -1
    deferred: bool = False
    leak_span: float = 0.0


def adams_step(time: float, h: float, rate_time: float, past_sizes: list[float], lanes: tuple[int, int]) -> TimeStep:
    """Return a third-order Adams step of size `h` that follows steps of the `past_sizes`, latest first.

    With no previous step, it is a step of Heun's method.
    """
    if not past_sizes or not h:
        return TimeStep(time, h, rate_time, (h, 0.0), (h, 0.0, 0.0), h / 2, h / 2, 0.0, *lanes)
    a = past_sizes[0]
    predictor = (h + h * h / (2 * a), -h * h / (2 * a))
    mean_predictor = (*predictor, 0.0)
    if len(past_sizes) > 1:
        b = past_sizes[1]
        quadratic = h * h * (h / 3 + a / 2) / (a + b)
        mean_predictor = (predictor[0] + quadratic / a, predictor[1] - quadratic / a - quadratic / b, quadratic / b)
    w_new = h * (2 * h + 3 * a) / (6 * (h + a))
    w_before = -(h**3) / (6 * a * (h + a))
    return TimeStep(time, h, rate_time, predictor, mean_predictor, w_new, h - w_new - w_before, w_before, *lanes)


def euler_step(time: float, size: float, rate_time: float, lane: int) -> TimeStep:
    """Return a step of the paper's forward Euler scheme. G at its start is propagated from its end, the node `lane`."""
    return TimeStep(time, size, rate_time, (size, 0.0), (size, 0.0, 0.0), 0.0, size, 0.0, lane, lane)
