"""The subscriber."""

import numpy as np

from harness import Feed, Listener, free_port
from tangentd import EVENT_DTYPE, EventBatch
from tangentd.formats.messages import Heartbeat, encode_events


def test_the_client_counts_gaps_restarts_and_nonsense(own):
    feed = own(Feed(free_port()))
    listener = own(Listener(feed.endpoint))
    feed.await_prefixes([b"events", b"heartbeat"])

    def batch(session, sequence):
        return b"events", encode_events(
            EventBatch(np.zeros(10, EVENT_DTYPE), session, sequence, "bank", "", 10 * sequence)
        )

    beat = b"heartbeat", Heartbeat("a", 0, "bank", "", 12, 120).encode()
    feed.send([batch("a", 5), batch("a", 6), (b"events", b"\xc1"), batch("a", 9), beat, batch("b", 1)])
    assert [each.missed for each in listener.batches(40)] == [0, 0, 2, 3]
    assert (listener.missed_messages, listener.missed_events, listener.restarts, listener.malformed) == (
        5,
        50,
        1,
        1,
    )
