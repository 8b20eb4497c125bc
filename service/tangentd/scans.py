"""An ophyd device for `tangentd ioc`. It needs the `epics` extra, and so is not imported with the package."""

from typing import Any

import numpy as np
from ophyd import Component, Device, EpicsSignal, EpicsSignalRO

__all__ = ["Spectrometer"]


class Spectrometer(Device):
    """Each point gives the spectrum, real and live time, its faults as text, and a count for each region."""

    spectrum = Component(EpicsSignalRO, "mca1.VAL")
    real_time = Component(EpicsSignalRO, "mca1.ERTM")
    live_time = Component(EpicsSignalRO, "mca1.ELTM")
    faults = Component(EpicsSignalRO, "mca1Faults", string=True)
    energies = Component(EpicsSignalRO, "CENTERS", kind="config")
    bank = Component(EpicsSignalRO, "BANK", kind="config")
    exposure = Component(EpicsSignal, "mca1.PRTM", put_complete=True, kind="config")
    low = Component(EpicsSignal, "LLIM", put_complete=True, kind="config")
    high = Component(EpicsSignal, "ULIM", put_complete=True, kind="config")
    bins = Component(EpicsSignal, "NBINS", put_complete=True, kind="config")
    erase_start = Component(EpicsSignal, "mca1EraseStart", trigger_value=1, kind="omitted")
    stop_signal = Component(EpicsSignal, "mca1Stop", kind="omitted")

    def __init__(self, prefix: str, **settings: Any) -> None:
        super().__init__(prefix, **settings)
        self._regions: dict[str, tuple[float, float]] = {}

    def set_exposure(self, seconds: float) -> None:
        self.exposure.set(seconds).wait(5)

    def set_axis(self, low: int, high: int, bins: int) -> None:
        """From `low` to `high` eV."""
        for signal, value in ((self.low, low), (self.high, high), (self.bins, bins)):
            signal.set(value).wait(5)

    def set_roi(self, label: str, low: float, high: float) -> None:
        """Count the bins whose centres lie from `low` up to `high` eV, as `<name>_<label>`."""
        if label in self.component_names or not low < high:
            raise ValueError(
                f"a region needs a label of its own and low below high, not {label!r}: {low}, {high}"
            )
        self._regions[f"{self.name}_{label}"] = low, high

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": list(self._regions)}

    def describe(self) -> dict[str, Any]:
        counted = {"source": f"{self.spectrum.pvname}, summed", "dtype": "integer", "shape": []}
        return super().describe() | dict.fromkeys(self._regions, counted)

    def read(self) -> dict[str, Any]:
        readings = super().read()
        spectrum = readings[self.spectrum.name]
        energies = np.atleast_1d(self.energies.get())
        for key, (low, high) in self._regions.items():
            counts = np.atleast_1d(spectrum["value"])[(energies >= low) & (energies < high)]
            readings[key] = {"value": int(counts.sum()), "timestamp": spectrum["timestamp"]}
        return dict(readings)

    def stop(self, *, success: bool = False) -> None:
        self.stop_signal.put(1)
