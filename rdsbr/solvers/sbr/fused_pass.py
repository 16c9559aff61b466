"""One step of a block of sources, as a single pass over each source while it is in cache."""

from ...base.arrays import Array
from ...base.jit import kernel
from ...space.windows import Windows
from .layout import Layout
from .memory_kernels import deposit, recall_full, recall_local, renew_memory
from .pair_kernels import correlate
from .plan import Step, Turnover
from .response_kernels import begin, correct, differentiate, extrapolate, give_birth, measure_leak
from .storage import Field, History, Scratch


@kernel
def advance_block(
    layout: Layout,
    windows: Windows,
    history: History,
    field: Field,
    scratch: Scratch,
    step: Step,
    turnover: Turnover,
    following: Step,
    next_bubble: Array,
    move: bool,
) -> None:
    """Take `step` if `move`, leaving the new slopes in `old_slope`; then predict the end of `following`."""
    newest, older = (history.old_slope, history.slope) if move else (history.slope, history.old_slope)
    for y in range(len(windows.count)):
        if move:
            deposit(layout, windows, history, y, step)
            if layout.full:
                recall_full(layout, windows, history.memory, field, scratch, y)
            else:
                recall_local(layout, windows, history.memory, field.bubble, scratch, y)
            begin(layout, windows, history, scratch, y, step)
            correct(layout, windows, field, scratch, history, y, step.end)
            differentiate(layout, windows, field, scratch, history, y, step.end)
            if turnover.leak_span:
                measure_leak(layout, windows, field, history.response, y, turnover.leak_span)
            if turnover.born >= 0:
                renew_memory(layout, windows, history.memory, newest, y, turnover, step.end)
                give_birth(layout, windows, history, field, y, turnover)
        extrapolate(layout, windows, history.response, newest, older, scratch.guess, y, following)
        correlate(layout, windows, history.response, scratch.guess, field, next_bubble, y, move)
