"""What the driver tells every region to do: the weights of a step, and the change to the history."""

from typing import NamedTuple

STENCIL = 4


class Step(NamedTuple):
    """One step of length `size` that ends at `time`. Weights include the length.

    Attributes:
        rate_time: `time`, moved off any switch of a rate.
        predict: Weights of the last two slopes, for responses.
        predict_mean: Weights of the last three slopes, for means.
        end, last, before: Weights of the new slope and the last two. They also integrate the sources.
        last_lane, before_lane: The history nodes that take those two shares of the sources.
    """

    time: float
    size: float
    rate_time: float
    predict: tuple[float, float]
    predict_mean: tuple[float, float, float]
    end: float
    last: float
    before: float
    last_lane: int
    before_lane: int


class Turnover(NamedTuple):
    """How the history changes once a step is accepted. A lane of -1 means none.

    Attributes:
        dropped: The node whose weights go to the nodes `heirs`, in the given `shares`.
        born: The node that starts a new column; it may reuse the dropped lane.
        elder: The column before it, whose first step shows how the new one will bend.
        waiting: The new column belongs to the next step's end, so it has no slope yet.
        leak_span: The time over which to add up the leak from the windows; 0 to skip that.
    """

    dropped: int = -1
    heirs: tuple[int, ...] = (0,) * STENCIL
    shares: tuple[float, ...] = (0.0,) * STENCIL
    born: int = -1
    elder: int = -1
    waiting: bool = False
    leak_span: float = 0.0


def adams_step(time: float, size: float, rate_time: float, earlier: list[float], lanes: tuple[int, int]) -> Step:
    """Third-order Adams weights after steps of the sizes `earlier`, latest first. With none: Heun's method."""
    h = size
    if not earlier or not h:
        return Step(time, h, rate_time, (h, 0.0), (h, 0.0, 0.0), h / 2, h / 2, 0.0, *lanes)
    a = earlier[0]
    predict = (h + h * h / (2 * a), -h * h / (2 * a))
    predict_mean = (*predict, 0.0)
    if len(earlier) > 1:
        b = earlier[1]
        bend = h * h * (h / 3 + a / 2) / (a + b)
        predict_mean = (predict[0] + bend / a, predict[1] - bend / a - bend / b, bend / b)
    end, before = h * (2 * h + 3 * a) / (6 * (h + a)), -(h**3) / (6 * a * (h + a))
    return Step(time, h, rate_time, predict, predict_mean, end, h - end - before, before, *lanes)


def euler_step(time: float, size: float, rate_time: float, lane: int) -> Step:
    """The paper's scheme: the source at the start of a step is propagated from its end, the node `lane`."""
    return Step(time, size, rate_time, (size, 0.0), (size, 0.0, 0.0), 0.0, size, 0.0, lane, lane)
