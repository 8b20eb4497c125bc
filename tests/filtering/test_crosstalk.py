"""The coincidence search."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tangentd.filtering.crosstalk import TRIGGER, CrosstalkCut


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(0, 60)), max_size=25),
    st.integers(0, 6),
    st.lists(st.sets(st.integers(1, 5), min_size=1), max_size=3),
)
def test_coincidences_equal_a_plain_search(rows, window, groups):
    def neighbours(a, b):
        return a != b and (not groups or any({a, b} <= group for group in groups))

    expected = [any(neighbours(a, b) and abs(t - u) <= window for b, u in rows) for a, t in rows]
    assert (
        CrosstalkCut(window, groups).coincident(np.array(rows, TRIGGER), np.array(rows, TRIGGER)).tolist()
        == expected
    )
