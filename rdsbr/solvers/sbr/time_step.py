"""What the driver tells every region to do: the weights of a step, and the change to the history."""

from typing import NamedTuple

STENCIL_SIZE = 4


class TimeStep(NamedTuple):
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
    predictor: tuple[float, float]
    mean_predictor: tuple[float, float, float]
    w_new: float
    w_last: float
    w_before: float
    last_lane: int
    before_lane: int


class HistoryUpdate(NamedTuple):
    """How the history changes once a step is accepted. A lane of -1 means none.

    Attributes:
        dropped: The node whose weights go to the nodes `heirs`, in the given `shares`.
        born: The node that starts a new column; it may reuse the dropped lane.
        elder: The column before it, whose first step shows how the new one will bend.
        waiting: The new column belongs to the next step's end, so it has no slope yet.
        leak_span: The time over which to add up the leak from the windows; 0 to skip that.
    """

    dropped_lane: int = -1
    stencil: tuple[int, ...] = (0,) * STENCIL_SIZE
    stencil_weights: tuple[float, ...] = (0.0,) * STENCIL_SIZE
    new_lane: int = -1
    previous_lane: int = -1
    deferred: bool = False
    leak_span: float = 0.0


def adams_step(
    time: float, size: float, rate_time: float, previous_sizes: list[float], lanes: tuple[int, int]
) -> TimeStep:
    """Third-order Adams weights after steps of the sizes `earlier`, latest first. With none: Heun's method."""
    h = size
    if not previous_sizes or not h:
        return TimeStep(time, h, rate_time, (h, 0.0), (h, 0.0, 0.0), h / 2, h / 2, 0.0, *lanes)
    a = previous_sizes[0]
    predictor = (h + h * h / (2 * a), -h * h / (2 * a))
    mean_predictor = (*predictor, 0.0)
    if len(previous_sizes) > 1:
        b = previous_sizes[1]
        quadratic = h * h * (h / 3 + a / 2) / (a + b)
        mean_predictor = (predictor[0] + quadratic / a, predictor[1] - quadratic / a - quadratic / b, quadratic / b)
    w_new, w_before = h * (2 * h + 3 * a) / (6 * (h + a)), -(h**3) / (6 * a * (h + a))
    return TimeStep(time, h, rate_time, predictor, mean_predictor, w_new, h - w_new - w_before, w_before, *lanes)


def euler_step(time: float, size: float, rate_time: float, lane: int) -> TimeStep:
    """The paper's scheme: the source at the start of a step is propagated from its end, the node `lane`."""
    return TimeStep(time, size, rate_time, (size, 0.0), (size, 0.0, 0.0), 0.0, size, 0.0, lane, lane)
