"""What the filters say of each record."""

import enum

import numpy as np

EVENT_DTYPE = np.dtype(
    [
        ("channel", "<u4"),
        ("channel_index", "<u2"),
        ("frame", "<i8"),
        ("time_ns", "<i8"),
        ("energy", "<f4"),
        ("energy_optimal", "<f4"),
        ("energy_sigma", "<f4"),
        ("arrival", "<f4"),
        ("baseline", "<f4"),
        ("residual_rms", "<f4"),
        ("flags", "<u4"),
        ("grade", "u1"),
        ("gain", "<f4"),
        ("pulse_size", "<f4"),
    ]
)
COLUMNS: tuple[str, ...] = EVENT_DTYPE.names or ()
MEASURED = tuple(name for name in COLUMNS if EVENT_DTYPE[name].kind == "f" and name != "gain")

# The columns that some release did not write, and the values that its events have.
LATER_COLUMNS = {"grade": 0, "gain": 1, "pulse_size": np.nan}

# The bits of `grade`.
ON_TAIL = 1
CUT_SHORT = 2
GRADES = ("lone", "on a tail", "cut short", "on a tail and cut short")
DEGRADED_RATIO = 1.25  # of an event's `energy_sigma` to a lone pulse's

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


class Flag(enum.IntFlag):
    """Reasons to doubt an event. The values are part of the event format."""

    PILEUP = 1
    TAIL = 2
    CLIPPED = 4
    FLUX_SLIP = 8
    NO_PULSE = 16
    OUT_OF_RANGE = 32
    CROSSTALK = 64
    MISTIMED = 128
    UNFILTERED = 256
    UNCONFIRMED_CHANNEL = 512
    DEGRADED = 1024
    DUPLICATE = 2048
    GAIN_CHANGED = 4096


def is_photon(flags: np.ndarray) -> np.ndarray:
    """Which events each stand for a pulse, whatever their energies are worth."""
    return flags.astype(np.uint32) & (Flag.NO_PULSE | Flag.DUPLICATE).value == 0


def accept_degraded(flags: np.ndarray) -> np.ndarray:
    """Flags by which an event that is only `DEGRADED` is good. Its energy is valid, but less precise."""
    return flags.astype(np.uint32) & ~np.uint32(Flag.DEGRADED)


def count_flags(flags: np.ndarray) -> dict[str, int]:
    """How many events carry each flag, for the flags that occur."""
    doubted = flags[flags != 0]
    counts = {str(flag.name).lower(): int(np.count_nonzero(doubted & flag.value)) for flag in Flag}
    return {name: count for name, count in counts.items() if count}


def count_grades(grades: np.ndarray) -> list[int]:
    return np.bincount(grades.astype(np.intp) & (ON_TAIL | CUT_SHORT), minlength=len(GRADES)).tolist()
