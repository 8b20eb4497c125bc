from hypothesis import given
from hypothesis import strategies as st

from tangentd.serving.path.reserve import Reserve


@given(
    st.lists(st.integers(1, 400), max_size=300),
    st.sampled_from([0, 300, 5000, 40_000]),
    st.integers(-1, 310) | st.just(2**64 - 1),
    st.none() | st.integers(0, 310),
)
def test_the_newest_messages_are_kept_within_the_limit(sizes, limit, sequence, end):
    reserve, sent = Reserve(limit), [bytes([number % 256]) * size for number, size in enumerate(sizes)]
    for message in sent:
        reserve.add(message)
    assert sum(sizes[reserve.first :]) <= reserve.bytes <= limit
    assert reserve.first == 0 or reserve.bytes > 0.8 * limit - 500
    expected = sent[max(sequence, reserve.first) : end]
    assert reserve.fetch(sequence, end) == {"oldest": reserve.first, "messages": expected}


def test_a_reply_holds_a_few_megabytes():
    reserve = Reserve(64 << 20)
    for _ in range(200):
        reserve.add(bytes(1 << 16))
    assert len(reserve.fetch(0, None)["messages"]) == 64
