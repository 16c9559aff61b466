"""From responses to pair correlations: chi = R R, and c = sum over sources and nodes of chi W."""

from ...base.arrays import Array
from ...base.jit import inner
from ...base.simd import NARROW, at, narrow, narrow_of, put, total
from ...space.windows import Windows
from .layout import Layout
from .storage import Field, guess_at, response_at


@inner
def _chi(response: Array, a: int, b: int, i: int, j: int) -> Array:
    """R_ai R_bj, summed over both orders of a mixed source; the arguments are offsets."""
    value = narrow(response, a + i) * narrow(response, b + j)
    if i != j:
        value += narrow(response, a + j) * narrow(response, b + i)
    return value


@inner
def correlate(
    layout: Layout, windows: Windows, response: Array, guess: Array, field: Field, bubble: Array, y: int, settle: bool
) -> None:
    """Add this source's part of c = sum of chi W to its window, now and as predicted; and store the predicted chi."""
    stride = layout.stride
    nodes = layout.nodes
    pairs = len(layout.pairs)
    sources = len(layout.sources)
    source = windows.sites[y, 0]
    overlap = field.overlap
    for v in range(source * pairs * sources * nodes, (source + 1) * pairs * sources * nodes, NARROW):
        put(overlap, v, narrow_of(overlap, 0.0))
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        site = at(windows.sites, place)
        now, soon = response_at(layout, place, 0), guess_at(layout, slot, 0)
        for p in range(pairs):
            a, b = at(layout.pairs, 2 * p) * stride, at(layout.pairs, 2 * p + 1) * stride
            settled, predicted = narrow_of(response, 0.0), narrow_of(response, 0.0)
            for q in range(sources):
                i, j = at(layout.sources, 2 * q) * nodes, at(layout.sources, 2 * q + 1) * nodes
                weights, summed = (source * sources + q) * nodes, ((source * pairs + p) * sources + q) * nodes
                spread = layout.full and p < layout.feeding and q < layout.responsive
                for m in range(0, nodes, NARROW):
                    settled += _chi(response, now + a + m, now + b + m, i, j) * narrow(field.weight, weights + m)
                    chi = _chi(guess, soon + a + m, soon + b + m, i, j)
                    predicted += chi * narrow(field.next_weight, weights + m)
                    put(overlap, summed + m, narrow(overlap, summed + m) + chi)
                    if spread:
                        row = ((source * bubble.shape[1] + slot) * layout.feeding + p) * layout.responsive + q
                        put(bubble, row * nodes + m, chi)
            if settle:
                put(field.settled, site * pairs + p, at(field.settled, site * pairs + p) + total(settled))
            put(field.predicted, site * pairs + p, at(field.predicted, site * pairs + p) + total(predicted))
    for p in range(0 if layout.full else layout.feeding):
        start, terms = (source * pairs + p) * sources * nodes, layout.responsive * nodes
        for m in range(0, terms, NARROW):
            put(bubble, (source * layout.feeding + p) * terms + m, narrow(overlap, start + m))
