"""Sharing one batch among threads. Each takes whole channels, so no two touch the same memory of records."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from tangentd.arrays import Ints

MOST_THREADS = 4  # by then, receiving and publishing set the pace
_LEAST_RECORDS = 250  # for each: fewer are filtered before another thread would wake
_helpers = ThreadPoolExecutor(MOST_THREADS - 1, "filter")  # which starts none until it is used


def share_out(work: Callable[[int, Ints], None], slots: Ints, order: Ints, threads: int) -> None:
    """Call `work` at once for each part's number and rows. `order` sorts the records by slot."""
    threads = min(threads, MOST_THREADS, len(order) // _LEAST_RECORDS)
    if threads <= 1:
        work(0, order)
        return
    in_order = slots[order]
    evenly = np.arange(1, threads) * len(order) // threads
    first, *others = np.split(order, np.searchsorted(in_order, in_order[evenly]))
    helped = [_helpers.submit(work, number, rows) for number, rows in enumerate(others, 1)]
    try:
        work(0, first)
    finally:
        wait(helped)
    for each in helped:
        each.result()
