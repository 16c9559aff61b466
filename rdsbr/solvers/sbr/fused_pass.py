"""This module takes one step of a block of sources, in a single pass over each source while it is in cache."""

from ...base.jit import kernel
from ...space.windows import Windows
from .layout import HistoryLayout
from .memory_kernels import add_quadrature_terms, full_memory_integral, local_memory_integral, update_memory_nodes
from .pair_kernels import correlate
from .response_kernels import correct, evaluate_rhs, extrapolate, measure_leak, predict_responses, start_columns
from .storage import History, SiteFields, Stages
from .time_step import HistoryUpdate, TimeStep


@kernel
def advance_block(
    layout: HistoryLayout,
    windows: Windows,
    history: History,
    stages: Stages,
    fields: SiteFields,
    step: TimeStep,
    update: HistoryUpdate,
    next_step: TimeStep,
    take_step: bool,
) -> None:
    """Take `step` if `take_step`, and then predict chi and c at the end of `next_step`.

    The new derivatives are left in `history.old_rhs`, so the caller must swap the two arrays after a step.
    """
    # A step overwrites the older derivatives, so that the two arrays exchange their roles.
    after = History(history.response, history.old_rhs, history.rhs, history.memory) if take_step else history
    for y in range(len(windows.count)):
        if take_step:
            add_quadrature_terms(layout, windows, history, y, step)
            if layout.full:
                full_memory_integral(layout, windows, history.memory, fields, stages, y)
            else:
                local_memory_integral(layout, windows, history.memory, fields.bubble, stages, y)
            predict_responses(layout, windows, history, stages, y, step)
            correct(layout, windows, fields, stages, history, y, step.w_new)
            evaluate_rhs(layout, windows, fields, stages, history, y, step.w_new)
            if update.leak_span:
                measure_leak(layout, windows, fields, history.response, y, update.leak_span)
            if update.new_lane >= 0:
                update_memory_nodes(layout, windows, history.memory, history.old_rhs, y, update, step.w_new)
                start_columns(layout, windows, history, fields, y, update)
        extrapolate(layout, windows, after, stages, y, next_step)
        correlate(layout, windows, fields, history.response, stages.predicted, y, take_step)
