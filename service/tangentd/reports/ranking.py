"""A bank's channels, with the worst first; and remarks that many share, once."""

import collections
import re
from typing import Any, NamedTuple

import numpy as np

from tangentd.formats.text import format_channels
from tangentd.monitoring import peers
from tangentd.monitoring.peers import Placing, Template
from tangentd.monitoring.wording import LABELS
from tangentd.records import Array
from tangentd.summary import ChannelDescription

_KEPT = 3000  # energies of each channel
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,e]*")
_SHARED_BY = 3


class Remarks(NamedTuple):
    shared: list[tuple[str, str]]  # who has it, and its words in the first of them
    own: dict[int, list[str]]


def sorted_remarks(channels: list[ChannelDescription]) -> Remarks:
    """Remarks that differ only in their figures are one."""
    alike = collections.defaultdict(list)
    for channel in channels:
        for text in (*channel["doubts"], *channel["warnings"], *channel["notes"]):
            alike[_NUMBER.sub("", text)].append((channel["channel"], text))
    remarks = Remarks([], collections.defaultdict(list))
    for group in alike.values():
        numbers, texts = zip(*group, strict=True)
        if len(group) >= _SHARED_BY:
            example = f" (the figures are channel {numbers[0]}'s)" * (len(set(texts)) > 1)
            remarks.shared.append((format_channels(set(numbers)), texts[0] + example))
        else:
            for number, text in group:
                remarks.own[number].append(text)
    return remarks


def _from_events(rows: list[dict[str, Any]], events: dict[str, Array]) -> None:
    numbers = np.array([row["channel"] for row in rows])
    # In a random order, so that the events that are kept are from the whole run in every channel.
    known = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(events["channel"], numbers)))
    slots = np.searchsorted(numbers, events["channel"][known])
    flags = events["flags"][known].astype(np.uint32)
    energy = events["energy"][known]
    counts = np.bincount(slots, minlength=len(rows)).astype(float)
    kinds = peers.flag_counts(slots, flags, len(rows))
    usable = peers.is_comparable(flags) & (energy > 0)
    energies = np.full((len(rows), _KEPT), np.nan, np.float32)
    filled = np.zeros(len(rows), np.intp)
    peers.gathered(slots[usable], energy[usable], energies, filled)
    if "energy_sigma" in events:
        sigmas = np.bincount(slots[usable], events["energy_sigma"][known][usable] / energy[usable], len(rows))
        placing = Template(energies, sigmas / np.maximum(filled, 1)).place(np.arange(len(rows)))
    else:
        placing = Placing(*np.full((2, len(rows)), np.nan))
    odd = peers.oddities(counts, kinds, placing)
    good = np.bincount(slots[flags == 0], minlength=len(rows))
    for slot, row in enumerate(rows):
        marks = {
            LABELS["channels_silent"]: not counts[slot] and 2 * np.count_nonzero(counts) > len(rows),
            LABELS["channels_misaligned"]: odd.misaligned[slot],
            LABELS["channels_wide"]: odd.wide[slot],
            LABELS["channels_dim"]: odd.dim[slot],
        }
        for name, count, often in zip(peers.FLAG_NAMES, kinds[slot], odd.flagged[slot], strict=True):
            marks[f"{count / max(counts[slot], 1):.0%} {name.replace('_', ' ')}"] = often
        row["faults"] = list(
            dict.fromkeys([*(mark for mark, holds in marks.items() if holds), *row["faults"]])
        )
        row["events"] = int(counts[slot])
        row["good_share"] = good[slot] / counts[slot] if counts[slot] else None
        row |= {
            name: None if np.isnan(each[slot]) else each[slot] for name, each in placing._asdict().items()
        }


def ranked(
    channels: list[ChannelDescription], events: dict[str, Array] | None, energy: float
) -> list[dict[str, Any]]:
    """Each channel's description, `faults`, `predicted` width at `energy`, and what events show."""
    rows: list[dict[str, Any]] = []
    for channel in sorted(channels, key=lambda channel: channel["channel"]):
        at, widths = zip(*((line["energy"], line["fwhm_tangent"]) for line in channel["lines"]), strict=True)
        faults = [LABELS["bank_doubted"]] * bool(channel["doubts"]) + ["unlike the rest"] * bool(
            channel["warnings"]
        )
        rows.append({**channel, "predicted": float(np.interp(energy, at, widths)), "faults": faults})
    usual = np.median([row["predicted"] for row in rows])
    for row in rows:
        row["faults"] += [LABELS["channels_wide"]] * bool(row["predicted"] > peers.WIDE * usual)
    if events:
        _from_events(rows, events)
    common = collections.Counter(fault for row in rows for fault in row["faults"])
    return sorted(
        rows, key=lambda row: (-sum(1 / common[fault] for fault in row["faults"]), -row["predicted"])
    )
