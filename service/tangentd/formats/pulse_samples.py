"""The `pulses` topic: a few recent records, each with its event and its fitted model."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tangentd.arrays import Events, Floats
from tangentd.errors import FormatError
from tangentd.events import EVENT_DTYPE
from tangentd.formats.messages import VERSION, envelope, field, pack

PULSES_TOPIC = b"pulses"
# This topic sends events as packed rows, so its columns stay those of the release that added it.
_ROW = np.dtype([column for column in EVENT_DTYPE.descr if column[0] != "pulse_size"])


@dataclass(frozen=True)
class PulseSamples:
    """`records` and `models` are (n, N) raw levels, and NaN where there is no sample, or none was fitted."""

    events: Events
    records: Floats
    models: Floats

    def encode(self) -> bytes:
        arrays = {name: getattr(self, name).astype("<f4").tobytes() for name in ("records", "models")}
        rows = self.events[list(_ROW.names or ())].astype(_ROW)
        return pack({"version": VERSION, "events": rows.tobytes(), **arrays})

    @classmethod
    def decode(cls, data: bytes) -> Self:
        message = envelope(data, "sample of pulses")
        try:
            events = np.frombuffer(field(message, "events", bytes), _ROW)
            both = field(message, "records", bytes) + field(message, "models", bytes)
            return cls(events, *np.frombuffer(both, "<f4").reshape(2, len(events), -1))
        except ValueError:
            raise FormatError("a sample of pulses has arrays of unlike lengths") from None
