"""Telling a run's sources apart, so that two sources' neighbouring lines do not pass for one that moved."""

import numpy as np

from tangentd.records import Array

MIXED = -1
_BLOCK_EVENTS = 100
_ALIKE = 0.55  # Bhattacharyya's coefficient
_LASTING = 0.75  # of the sources: a line that shows in more than this is the same line in all


def _table(rows: Array, columns: Array) -> Array:
    width = int(columns.max()) + 1
    return np.bincount(rows * width + columns, minlength=(int(rows.max()) + 1) * width).reshape(-1, width)


def find_sources(lines: Array) -> Array:
    """For events in order of time, with the peaks that they lie in: a number for each kind of spectrum."""
    block = np.arange(len(lines)) * max(1, len(lines) // _BLOCK_EVENTS) // len(lines)
    spectra = _table(block, lines)
    totals, source = np.zeros((0, spectra.shape[1])), np.empty(len(spectra), np.intp)
    for number, own in enumerate(spectra):
        likeness = np.sqrt(totals / totals.sum(axis=1, keepdims=True)) @ np.sqrt(own / own.sum())
        if likeness.max(initial=0) < _ALIKE:
            totals, likeness = np.vstack([totals, 0 * own]), np.append(likeness, 1)
        source[number] = likeness.argmax()
        totals[source[number]] += own
    changes = np.diff(source) != 0
    return np.where(np.append(changes, False) | np.append(False, changes), MIXED, source)[block]


def split_by_source(lines: Array, sources: Array) -> Array:
    """New numbers for `lines`, in which different sources share only the lasting ones."""
    mixed = sources == MIXED
    if (sources == sources[0]).all() or mixed.mean() > 0.5:
        return lines
    counts = _table(sources + 1, lines)[1:]
    shares = (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))[counts.any(axis=1)]
    lasting = np.mean(shares > 0.1 * shares.max(axis=0), axis=0) > _LASTING
    split = np.where(mixed, counts.size + np.arange(len(lines)), sources * len(lasting) + lines)
    return np.where(lasting[lines], lines, len(lasting) + split)
