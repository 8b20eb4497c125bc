"""What a build would take from scipy.signal, which is half as slow to import as a channel is to build."""

import numpy as np
from scipy import fft

from tangentd.records import Array

_SHORT_KERNEL = 100  # for which a plain sum is quicker than transforms


def convolve(values: Array, kernel: Array) -> Array:
    """Along the last axis, centred, and as long as `values`."""
    count = values.shape[-1]
    if values.ndim == 1 and len(kernel) <= _SHORT_KERNEL:
        return np.convolve(values, kernel)[(len(kernel) - 1) // 2 :][:count]
    length = fft.next_fast_len(count + len(kernel) - 1, real=True)
    whole = fft.irfft(fft.rfft(values, length) * fft.rfft(kernel, length), length)
    return whole[..., (len(kernel) - 1) // 2 :][..., :count]


def maxima(values: Array, least: float, reach: int) -> tuple[Array, Array]:
    """The places of the peaks that are `least` high, and their prominences within `reach` either way."""
    inner = values[1:-1]
    places = 1 + np.flatnonzero((inner >= least) & (inner > values[:-2]) & (inner >= values[2:]))

    def lowest(outward: Array) -> float:
        """On the way to higher ground."""
        return float(outward[: np.argmax(outward > outward[0]) or None].min())

    bases = [max(lowest(values[at:][: reach + 1]), lowest(values[at::-1][: reach + 1])) for at in places]
    return places, values[places] - bases
