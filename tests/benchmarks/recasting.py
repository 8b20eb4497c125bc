"""A real run, written again as a user might have had it: some of its records, or whole ones."""

import shutil

import numpy as np
from scipy import linalg

from tangentd.formats import ljh
from tangentd.formats.off import OffFile
from tangentd.formats.runs import open_records
from tangentd.pulse_model.projector_noise import noise_of_projectors

_BLOCK = 2000
_DRAWN_NOISE_RECORDS = 1000


def _target(path, folder, suffix):
    """Where the copy goes, with the run's states beside it."""
    folder.mkdir(parents=True, exist_ok=True)
    for states in path.parent.glob(path.name.split("_chan")[0] + "_experiment_state.txt"):
        shutil.copyfile(states, folder / states.name)
    return folder / path.with_suffix(suffix).name


def some_records(path, chosen, folder):
    """A copy of an LJH or OFF file that has only the records of the mask `chosen`."""
    file = open_records(path)
    if isinstance(file, OffFile):
        start, dtype = file.header_bytes, file.record_dtype
    else:
        start, dtype = file.header.size, file.header.record_dtype
    rows = np.memmap(path, dtype, "r", start, file.count)
    target = _target(path, folder, path.suffix)
    with path.open("rb") as source:
        target.write_bytes(source.read(start) + rows[chosen].tobytes())
    return target


def drawn_noise(path, autocovariance, folder):
    """A noise run with this autocovariance, for an OFF file that has none."""
    file = open_records(path)
    white = np.random.default_rng(file.channel).standard_normal((_DRAWN_NOISE_RECORDS, len(autocovariance)))
    samples = white @ linalg.cholesky(linalg.toeplitz(autocovariance)) + np.median(file.rows()["mean"])
    frames = len(autocovariance) * np.arange(1, len(samples) + 1)
    folder.mkdir(parents=True, exist_ok=True)
    target = folder / f"noise_chan{file.channel}.ljh"
    header = ljh.encode_header(file.channel, file.channel, file.geometry)
    target.write_bytes(header + ljh.encode_records(frames, frames * 1000, np.rint(samples)))
    return target


def whole_records(path, noise_path, folder):
    """An OFF file as LJH: each record's stored coefficients, and a noise record's part outside the basis."""
    file = open_records(path)
    noise = open_records(noise_path).read()[1].astype(float)
    noise = noise[noise.std(axis=1) < 1.5 * np.median(noise.std(axis=1))]
    outside = noise - noise @ file.projectors.T @ file.basis
    rng = np.random.default_rng(0)
    target = _target(path, folder, ".ljh")
    with target.open("wb") as stream:
        stream.write(ljh.encode_header(file.channel, file.channel, file.geometry))
        for start in range(0, file.count, _BLOCK):
            rows = file.rows(start, start + _BLOCK)
            samples = rows["coefficients"] @ file.basis + rng.choice(outside, len(rows))
            samples = np.rint(samples).astype(np.int64) % 65536
            stream.write(ljh.encode_records(rows["frame"], rows["time_ns"], samples))
    return target


def likely_noise(path):
    """The autocovariance that an OFF file's projectors were made for."""
    file = open_records(path)
    return noise_of_projectors(file.projectors, file.basis, file.noise_rms).autocovariance
