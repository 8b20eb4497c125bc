"""Real-time tangent filtering for transition-edge-sensor x-ray spectrometers.

The names in `__all__` are the whole public API. They load on first use, so that the service never
imports the libraries that building needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tangentd.version import __version__ as __version__

if TYPE_CHECKING:
    from tangentd.analysis import Spectrum as Spectrum
    from tangentd.analysis import make_spectrum as make_spectrum
    from tangentd.analysis import read_events as read_events
    from tangentd.analysis import read_records as read_records
    from tangentd.analysis import read_samples as read_samples
    from tangentd.applying.files import apply_bank as apply_bank
    from tangentd.bank import Bank as Bank
    from tangentd.building.array import build_bank as build_bank
    from tangentd.consumers.client import Control as Control
    from tangentd.consumers.subscriber import Subscriber as Subscriber
    from tangentd.errors import BuildError as BuildError
    from tangentd.errors import ControlError as ControlError
    from tangentd.errors import FitError as FitError
    from tangentd.errors import FormatError as FormatError
    from tangentd.errors import TangentdError as TangentdError
    from tangentd.errors import TangentdWarning as TangentdWarning
    from tangentd.events import EVENT_DTYPE as EVENT_DTYPE
    from tangentd.events import Flag as Flag
    from tangentd.formats.bankfile import load_bank as load_bank
    from tangentd.formats.bankfile import save_bank as save_bank
    from tangentd.formats.messages import EventBatch as EventBatch
    from tangentd.pulse_model.filters import TangentFilter as TangentFilter
    from tangentd.pulse_model.filters import model_pulse as model_pulse
    from tangentd.pulse_model.filters import optimal_filter as optimal_filter
    from tangentd.pulse_model.filters import predicted_fwhm as predicted_fwhm
    from tangentd.pulse_model.filters import tangent_filter as tangent_filter
    from tangentd.pulse_model.noise import Noise as Noise
    from tangentd.reports.summary import describe_bank as describe_bank
    from tangentd.spectra.linefit import LineFit as LineFit
    from tangentd.spectra.linefit import fit_line as fit_line

_MODULES = {
    "reports.summary": ("describe_bank",),
    "bank": ("Bank",),
    "errors": ("BuildError", "ControlError", "FitError", "FormatError", "TangentdError", "TangentdWarning"),
    "events": ("EVENT_DTYPE", "Flag"),
    "applying.files": ("apply_bank",),
    "formats.bankfile": ("load_bank", "save_bank"),
    "analysis": ("Spectrum", "make_spectrum", "read_events", "read_records", "read_samples"),
    "formats.messages": ("EventBatch",),
    "consumers.client": ("Control",),
    "consumers.subscriber": ("Subscriber",),
    "building.array": ("build_bank",),
    "pulse_model.filters": (
        "TangentFilter",
        "model_pulse",
        "optimal_filter",
        "predicted_fwhm",
        "tangent_filter",
    ),
    "pulse_model.noise": ("Noise",),
    "spectra.linefit": ("LineFit", "fit_line"),
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'tangentd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tangentd.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
