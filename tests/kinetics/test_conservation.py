import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rdsbr.kinetics.conservation import conserved_totals


@given(arrays(int, st.tuples(st.integers(1, 6), st.integers(1, 8)), elements=st.integers(-3, 3), fill=st.just(0)))
def test_the_totals_span_all_that_is_conserved(change):
    species = change.shape[1]
    totals = np.array(conserved_totals(change), int).reshape(-1, species)
    assert not (change @ totals.T).any()
    assert np.linalg.matrix_rank(np.vstack([totals, change])) == species == len(totals) + np.linalg.matrix_rank(change)
