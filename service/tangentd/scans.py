"""An ophyd device for `tangentd ioc`. It needs the `epics` extra, and so is not imported with the package."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from ophyd import Component, Device, EpicsSignal, EpicsSignalRO
from ophyd.status import DeviceStatus
from ophyd.utils import InvalidState

from tangentd.formats import fly_frames

__all__ = ["Spectrometer"]

_SET_S = 5.0


class Spectrometer(Device):
    """Each point gives the spectrum, real and live time, its faults as text, and a count for each region.

    In a fly scan, each frame gives the same, and its `start_time`.
    """

    spectrum = Component(EpicsSignalRO, "mca1.VAL")
    real_time = Component(EpicsSignalRO, "mca1.ERTM")
    live_time = Component(EpicsSignalRO, "mca1.ELTM")
    faults = Component(EpicsSignalRO, "mca1Faults", string=True)
    frame_bank = Component(EpicsSignalRO, "FRAME_BANK")
    counting = Component(EpicsSignalRO, "COUNTING")
    channel_counts = Component(EpicsSignalRO, "CHANNEL_COUNTS")
    channel_live_time = Component(EpicsSignalRO, "CHANNEL_LIVE_TIME")
    channels = Component(EpicsSignalRO, "CHANNELS", kind="config")
    energies = Component(EpicsSignalRO, "CENTERS", kind="config")
    bank = Component(EpicsSignalRO, "BANK", kind="config")
    exposure = Component(EpicsSignal, "mca1.PRTM", put_complete=True, kind="config")
    low = Component(EpicsSignal, "LLIM", put_complete=True, kind="config")
    high = Component(EpicsSignal, "ULIM", put_complete=True, kind="config")
    bins = Component(EpicsSignal, "NBINS", put_complete=True, kind="config")
    erase_start = Component(EpicsSignal, "mca1EraseStart", kind="omitted")
    stop_signal = Component(EpicsSignal, "mca1Stop", kind="omitted")
    fly_time = Component(EpicsSignal, "FLY", kind="omitted")
    fly_from = Component(EpicsSignal, "FLY_FROM", kind="omitted")
    fly_data = Component(EpicsSignalRO, "FLY_DATA", kind="omitted")

    def __init__(self, prefix: str, **settings: Any) -> None:
        super().__init__(prefix, **settings)
        self._regions: dict[str, tuple[float, float]] = {}
        self._pending: set[DeviceStatus] = set()
        self._collected = 0
        self._flying = False
        self.erase_start.subscribe(self._watch_connection, self.erase_start.SUB_META, run=False)

    def _watch_connection(self, connected: bool = True, **details: Any) -> None:
        if not connected:
            self._flying = False
            for status in list(self._pending):
                with contextlib.suppress(InvalidState):
                    status.set_exception(
                        ConnectionError(f"the IOC of {self.name} went away while it was counting")
                    )

    def _put(self, signal: EpicsSignal, value: float) -> DeviceStatus:
        """Each put has a status of its own, so that one left over from a pause cannot end a later point."""
        status = DeviceStatus(self)
        self._pending.add(status)
        status.add_callback(lambda ended: self._pending.discard(ended))

        def done(*arguments: Any, **details: Any) -> None:
            if not signal.connected or details.get("status", 1) != 1:
                self._watch_connection(connected=False)
            with contextlib.suppress(InvalidState):
                status.set_finished()

        signal.put(value, callback=done, use_complete=True)
        return status

    def _set(self, signal: EpicsSignal, value: float) -> None:
        self._put(signal, value).wait(_SET_S)
        if not math.isclose(kept := signal.get(use_monitor=False), value):
            raise ValueError(f"the IOC refused {value} for {signal.pvname}, and keeps {kept}")

    def set_exposure(self, seconds: float) -> None:
        self._set(self.exposure, seconds)

    def set_axis(self, low: float, high: float, bins: int) -> None:
        """From `low` to `high` eV."""
        if not low < high:
            raise ValueError(f"an axis needs low below high, not {low} and {high}")
        for signal, value in ((self.bins, bins), (self.low, low), (self.high, high)):
            self._set(signal, value)

    def set_roi(self, label: str, low: float, high: float) -> None:
        """Count the bins whose centres lie from `low` up to `high` eV, as `<name>_<label>`."""
        if label in (*self.component_names, "start_time") or not low < high:
            raise ValueError(
                f"a region needs a label of its own and low below high, not {label!r}: {low}, {high}"
            )
        self._regions[f"{self.name}_{label}"] = low, high

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": list(self._regions)}

    def trigger(self) -> DeviceStatus:
        return self._put(self.erase_start, 1)

    def _with_present_shapes(self, described: dict[str, Any]) -> dict[str, Any]:
        """ophyd gives the shape that an array had when it was last read."""
        for signal in self._arrays:
            if signal.name in described:
                described[signal.name] |= {
                    "dtype": "array",
                    "shape": [np.size(signal.get(use_monitor=False))],
                }
        return described

    @property
    def _arrays(self) -> tuple[EpicsSignalRO, ...]:
        return self.spectrum, self.channel_counts, self.channel_live_time, self.channels, self.energies

    def _as_arrays(self, readings: dict[str, Any]) -> dict[str, Any]:
        for reading in (readings[signal.name] for signal in self._arrays if signal.name in readings):
            reading["value"] = np.atleast_1d(reading["value"])
        return dict(readings)

    def describe(self) -> dict[str, Any]:
        counted = {"source": f"{self.spectrum.pvname}, summed", "dtype": "integer", "shape": []}
        return self._with_present_shapes(super().describe()) | dict.fromkeys(self._regions, counted)

    def describe_configuration(self) -> dict[str, Any]:
        return self._with_present_shapes(super().describe_configuration())

    def read_configuration(self) -> dict[str, Any]:
        return self._as_arrays(super().read_configuration())

    def _add_regions(self, values: dict[str, Any], axis: tuple[float, float]) -> dict[str, Any]:
        spectrum = np.asarray(values[self.spectrum.name])
        centres = axis[0] + (np.arange(len(spectrum)) + 0.5) * (axis[1] - axis[0]) / len(spectrum)
        faults = [values[self.faults.name]]
        for key, (low, high) in self._regions.items():
            inside = (centres >= low) & (centres < high)
            values[key] = int(spectrum[inside].sum())
            if low < axis[0] or high > axis[1] or not inside.any():
                faults.append(f"the region {key} is not wholly on the energy axis, or holds no bin")
        return values | {self.faults.name: "; ".join(filter(None, faults))}

    def read(self) -> dict[str, Any]:
        readings = self._as_arrays(super().read())
        values = {key: reading["value"] for key, reading in readings.items()}
        values = self._add_regions({self.faults.name: ""} | values, (self.low.get(), self.high.get()))
        counted = readings[self.spectrum.name]
        return {
            key: readings.get(key, counted) | {"value": values[key]} for key in (*readings, *self._regions)
        }

    def stop(self, *, success: bool = False) -> None:
        self.stop_signal.put(1)
        self.fly_time.put(0)

    def kickoff(self) -> DeviceStatus:
        """Start frames of the exposure's length."""
        if not (seconds := self.exposure.get(use_monitor=False)) > 0:
            raise ValueError("a fly scan needs an exposure")
        self._collected = 0
        self._set(self.fly_time, seconds)
        self._flying = True
        status = DeviceStatus(self)
        status.set_finished()
        return status

    def complete(self) -> DeviceStatus:
        """End the frame in hand."""
        if not self._flying:
            raise RuntimeError(f"{self.name} was not kicked off, or its IOC has restarted since")
        return self._put(self.fly_time, 0)

    def describe_collect(self) -> dict[str, dict[str, Any]]:
        start = {"source": self.fly_data.pvname, "dtype": "number", "shape": []}
        return {self.name: self.describe() | {f"{self.name}_start_time": start}}

    def collect(self) -> Iterator[dict[str, Any]]:
        """The frames that have not been collected yet."""
        axis = self.low.get(), self.high.get()
        keys = self.describe_collect()[self.name]
        while True:
            self._put(self.fly_from, self._collected).wait(_SET_S)
            first, frames = fly_frames.from_words(self.fly_data.get(use_monitor=False))
            if first != self._collected:
                raise RuntimeError(f"the IOC no longer has the frames of {self.name}")
            if not frames:
                return
            for frame in frames:
                self._collected += 1
                values = self._add_regions(
                    {f"{self.name}_{key}": value for key, value in frame.items()}, axis
                )
                data = {key: values[key] for key in keys}
                time = frame["start_time"] + frame["real_time"]
                yield {"time": time, "data": data, "timestamps": dict.fromkeys(data, time)}
