"""Spectra as SPEC `.mca`, NeXus and CSV."""

import datetime
import io
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tangentd.errors import TangentdError, require_extra
from tangentd.formats.event_csv import cell
from tangentd.records import Array
from tangentd.version import __version__

_COUNTS_A_LINE = 16
_KEY_COLUMNS = {"state": "state", "channel": "channel", "time": "time_s"}


@dataclass(frozen=True)
class Stack:
    """One spectrum, or one for each of the `keys`: states, channels, or the seconds at which slices begin."""

    edges: Array  # (bins + 1,), even, in eV
    counts: Array  # (n, bins)
    real_s: Array  # (n,)
    live_s: Array
    notes: Sequence[str] = ()
    by: str | None = None  # "state", "channel" or "time"
    keys: Sequence[Any] = ()
    starts_ns: Sequence[int] = ()  # when each spectrum began, if that is known

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2


def _one_line(text: object) -> str:
    return "".join(char if char.isprintable() else "?" for char in str(text))


def _mca(stack: Stack) -> bytes:
    """A scan for each spectrum. The calibration is of bins' centres, in keV as PyMca takes it."""
    bins = stack.counts.shape[1]
    starts_s = [start // 10**9 for start in stack.starts_ns] or [int(time.time())] * len(stack.counts)
    first_s = min(starts_s)
    lines = ["#F spectrum.mca", f"#E {first_s}", f"#D {time.ctime(first_s)}"]
    lines.append(f"#C tangentd {__version__}; CALIB is in keV")
    lines += [f"#C {_one_line(note)}" for note in stack.notes]
    for row, counts in enumerate(stack.counts.tolist()):
        pieces = (
            " ".join(map(str, counts[at : at + _COUNTS_A_LINE])) for at in range(0, bins, _COUNTS_A_LINE)
        )
        lines += [
            "",
            f"#S {row + 1} " + (f"{stack.by} {_one_line(stack.keys[row])}" if stack.by else "spectrum"),
            f"#D {time.ctime(starts_s[row])}",
            f"#@MCA %{_COUNTS_A_LINE}C",
            f"#@CHANN {bins} 0 {bins - 1} 1",
            f"#@CALIB {stack.centres[0] / 1e3:.12g} {np.ptp(stack.edges) / bins / 1e3:.12g} 0",
            f"#@CTIME {stack.real_s[row]:.6f} {stack.live_s[row]:.6f} {stack.real_s[row]:.6f}",
            "@A " + "\\\n ".join(pieces),
        ]
    return ("\n".join(lines) + "\n").encode()


def _nexus(stack: Stack) -> bytes:
    import h5py

    rows = slice(None) if stack.by else 0
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        entry = file.create_group("entry")
        data = entry.create_group("data")
        file.attrs.update(default="entry", creator=f"tangentd {__version__}")
        entry.attrs.update(NX_class="NXentry", default="data")
        if stack.starts_ns:
            start = datetime.datetime.fromtimestamp(min(stack.starts_ns) / 1e9, datetime.UTC)
            entry["start_time"] = start.isoformat()
        entry["notes"] = "\n".join(map(_one_line, stack.notes))
        data.create_dataset("counts", data=stack.counts[rows], compression="gzip").attrs["units"] = "counts"
        for group, name, values, units in (
            (data, "energy", stack.centres, "eV"),
            (entry, "real_time", stack.real_s[rows], "s"),
            (entry, "live_time", stack.live_s[rows], "s"),
        ):
            group.create_dataset(name, data=values).attrs["units"] = units
        axes = ["energy"]
        if stack.by == "state":  # viewers need numbers along an axis
            data["state"] = np.array([_one_line(key) for key in stack.keys], h5py.string_dtype())
            data["state_index"] = np.arange(len(stack.keys))
            data.attrs["state_indices"] = 0
            axes.insert(0, "state_index")
        elif stack.by:
            data.create_dataset(stack.by, data=stack.keys).attrs["units"] = "s" * (stack.by == "time")
            axes.insert(0, stack.by)
        data.attrs.update(NX_class="NXdata", signal="counts", axes=np.array(axes, h5py.string_dtype()))
        data.attrs.update({f"{axis}_indices": place for place, axis in enumerate(axes)})
    return buffer.getvalue()


def _csv(stack: Stack) -> bytes:
    """A row for each bin of each spectrum."""
    lines = ["energy_ev,counts,real_time_s,live_time_s" + (f",{_KEY_COLUMNS[stack.by]}" if stack.by else "")]
    energies = [f"{energy:.10g}" for energy in stack.centres]
    for row, counts in enumerate(stack.counts.tolist()):
        end = f"{stack.real_s[row]:.6f},{stack.live_s[row]:.6f}" + (
            f",{cell(key) if isinstance(key := stack.keys[row], str) else key}" if stack.by else ""
        )
        lines.append(
            "\n".join(f"{energy},{count},{end}" for energy, count in zip(energies, counts, strict=True))
        )
    return ("\n".join(lines) + "\n").encode()


_ENCODERS = {".mca": _mca, ".h5": _nexus, ".nxs": _nexus, ".csv": _csv}


def check_suffix(suffix: str) -> None:
    if suffix.lower() not in _ENCODERS:
        raise TangentdError(f"a spectrum's file must end in {', '.join(_ENCODERS)}, or .png for a picture")
    if _ENCODERS[suffix.lower()] is _nexus:
        require_extra("nexus", "h5py")


def encode(stack: Stack, suffix: str) -> bytes:
    check_suffix(suffix)
    return _ENCODERS[suffix.lower()](stack)
