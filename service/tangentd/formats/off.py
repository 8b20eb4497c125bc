"""OFF files, versions 0.1 to 0.3, which keep a few coefficients of each record in place of its samples.

They are read as stand-in records: the basis times the coefficients, plus filler that the file's projectors do
not see. A stand-in has the real record's coefficients, pretrigger mean and slope, and residual rms. So a
filter that is a sum of those projectors gives what it would have given on the real record, and no other
filter does.
"""

import base64
import functools
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tangentd.errors import FormatError
from tangentd.formats.ljh import CHANNEL_IN_NAME, RecordFile, subframes_in
from tangentd.records import Array, Geometry

MAX_BASES = 64
MAX_OFF_SAMPLES = 16384
_MAX_JSON_BYTES = 32 << 20
_END = b"\n}\n"
_FILLERS = 251
_MOST_RESIDUAL = 3000.0  # more filler could wrap past 16 bits, and this much is pile-up anyway
_LEAST_NOISE = 0.5  # which keeps rounding to whole units from being the same in every sample
_LEAK = 0.01  # of a filter's length


@functools.lru_cache(4)
def _fillers(samples: int, presamples: int) -> tuple[Array, Array]:
    """Rows of unit rms: white noise; and a buzz after the trigger, too quick to pass for a pulse's edge."""
    rng = np.random.default_rng(0)
    place = np.arange(samples)
    white = rng.standard_normal((_FILLERS, samples))
    buzz = rng.choice([-1.0, 1.0], (_FILLERS, samples // 32 + 1))[:, place // 32] * (-1) ** place
    buzz *= place >= presamples + (samples - presamples) // 8
    return white / white.std(axis=1, keepdims=True), buzz / buzz.std(axis=1, keepdims=True)


@dataclass(frozen=True)
class OffFile(RecordFile):
    projectors: Array = field(repr=False, compare=False)  # (K, N)
    basis: Array = field(repr=False, compare=False)  # (K, N)
    record_dtype: np.dtype
    header_bytes: int
    noise_rms: float  # the residual of the records that the basis suits best

    def rows(self, start: int = 0, stop: int | None = None) -> Array:
        """The records as they are stored."""
        count = max(0, min(self.count if stop is None else stop, self.count) - start)
        offset = self.header_bytes + start * self.record_dtype.itemsize
        rows = np.fromfile(self.path, self.record_dtype, count, offset=offset)
        if len(rows) < count:
            raise FormatError(f"{self.path}: the file shrank while it was being read")
        return rows

    def spans(self, filters: Array) -> bool:
        """Whether `filters` (m, N) are sums of the file's projectors."""
        inside = np.linalg.lstsq(self.projectors.T, filters.T)[0].T @ self.projectors
        return bool(
            (np.linalg.norm(filters - inside, axis=1) < _LEAK * np.linalg.norm(filters, axis=1)).all()
        )

    @functools.cached_property
    def _kept(self) -> tuple[Array, Array]:
        """The weights that give each stored number from the samples, and their pseudo-inverse."""
        before = self.geometry.presamples
        weights = np.zeros((2, self.geometry.samples))
        ramp = np.arange(before) - (before - 1) / 2
        weights[0, :before] = 1 / before
        weights[1, :before] = before * ramp / (ramp @ ramp)
        weights = np.vstack([self.projectors, weights[: 1 + ("delta" in (self.record_dtype.names or ()))]])
        return weights, np.linalg.pinv(weights, rcond=1e-7)

    def read(self, start: int = 0, stop: int | None = None) -> tuple[Array, Array]:
        rows = self.rows(start, stop)
        weights, inverse = self._kept
        headers = self.headers(len(rows))
        headers["frame"] = rows["frame"]
        headers["time_ns"] = rows["time_ns"]
        names = [name for name in ("coefficients", "mean", "delta") if name in (rows.dtype.names or ())]
        stored = np.column_stack([rows[name] for name in (*names, "residual")])
        sound = (np.abs(stored) < 1e9).all(axis=1) & (rows["samples"] == self.geometry.samples)
        stored = np.where(sound[:, None], stored, 0).astype(float)  # the others come out flat, as no pulse
        residual = stored[:, -1:].clip(_LEAST_NOISE, _MOST_RESIDUAL)
        noise = np.minimum(residual, max(self.noise_rms, _LEAST_NOISE))
        chosen = np.arange(start, start + len(rows)) % _FILLERS
        white, buzz = _fillers(self.geometry.samples, self.geometry.presamples)
        samples = stored[:, : len(self.basis)] @ self.basis
        samples += noise * white[chosen] + np.sqrt(residual**2 - noise**2) * buzz[chosen]
        samples += (stored[:, :-1] - samples @ weights.T) @ inverse.T
        return headers, np.rint(samples).astype(np.int64).astype("<u2")


def _record_dtype(version: str, bases: int) -> np.dtype:
    stamp = [("samples", "<i4"), ("presamples", "<i4"), ("frame", "<i8"), ("time_ns", "<i8")]
    levels = [(name, "<f4") for name in ("mean", "delta", "residual") if name != "delta" or version == "0.3"]
    return np.dtype([*stamp, *levels, ("coefficients", "<f4", (bases,))])


def _model(header: dict[str, Any], version: str, path: Path, start: int) -> tuple[Array, Array, int]:
    """The projectors and the basis, each (K, N), and where the records begin."""
    bases = int(header["NumberOfBases"])
    info = header["ModelInfo"]
    samples = int(info["Projectors"]["Cols"])
    if not (1 <= bases <= MAX_BASES and 16 <= samples <= MAX_OFF_SAMPLES):
        raise FormatError(
            f"it has {bases} bases of {samples} samples; the limits are {MAX_BASES} and {MAX_OFF_SAMPLES}"
        )
    if version == "0.1":
        texts = (info[name]["RowMajorFloat64ValuesBase64"] for name in ("Projectors", "Basis"))
        values = np.frombuffer(b"".join(map(base64.b64decode, texts)), "<f8")
    else:
        values = np.fromfile(path, "<f8", 2 * bases * samples, offset=start)
        start += values.nbytes
    if len(values) != 2 * bases * samples or not (np.abs(values) < 1e12).all():
        raise FormatError("its projectors and basis are cut short or damaged")
    projectors, basis = np.split(values, 2)
    return projectors.reshape(bases, samples), basis.reshape(samples, bases).T, start


def _open(path: Path) -> OffFile:
    with path.open("rb") as stream:
        data = stream.read(1 << 16)
        if _END not in data and data.startswith(b"{"):
            data += stream.read(_MAX_JSON_BYTES)
    if not data:
        raise FormatError("the file is empty")
    start = data.find(_END) + len(_END)
    header = json.loads(data[:start])
    version = str(header["FileFormatVersion"])[:3]
    period = float(header["FramePeriodSeconds"])
    if version not in ("0.1", "0.2", "0.3"):
        raise FormatError(f"OFF version {version} is not supported; 0.1, 0.2 and 0.3 are")
    projectors, basis, start = _model(header, version, path, start)
    dtype = _record_dtype(version, len(basis))
    samples = basis.shape[1]
    count, stray = divmod(path.stat().st_size - start, dtype.itemsize)
    first = np.fromfile(path, dtype, min(count, 2000), offset=start)
    presamples = int(np.median(first["presamples"])) if count else samples // 2  # early headers are wrong
    if np.count_nonzero(first["samples"] != samples) > len(first) / 2 or not 2 <= presamples < samples - 8:
        raise FormatError(f"misframed records: they do not have the projectors' {samples} samples")
    if not 1e-12 <= period <= 1:
        raise FormatError(f"the OFF header's FramePeriodSeconds is {period:g}")
    named = CHANNEL_IN_NAME.search(path.name)
    index = header.get("ChannelIndex")
    residuals = first["residual"][np.isfinite(first["residual"])]
    return OffFile(
        path=path,
        geometry=Geometry(samples, presamples, period),
        channel=int(named[1]) if named else int(header["ChannelNumberMatchingName"]),
        index=index if type(index) is int and 0 <= index < 1 << 16 else None,
        count=count,
        stray_bytes=stray,
        damaged=False,
        subframes=subframes_in(header.get("ReadoutInfo")),
        projectors=projectors,
        basis=basis,
        record_dtype=dtype,
        header_bytes=start,
        noise_rms=float(np.quantile(residuals, 0.25)) if len(residuals) else 1.0,
    )


def open_off(path: Path) -> OffFile:
    try:
        return _open(path)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from error
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from error
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise FormatError(f"{path}: not an OFF file, or its header is damaged ({error!r:.80})") from None
