"""The options that `build`, `calibrate` and `learn` share."""

import argparse
from pathlib import Path
from typing import Any

from tangentd.building.settings import METHODS
from tangentd.cli import arguments
from tangentd.cli.arguments import Options
from tangentd.formats.linefile import read_catalogue
from tangentd.workers import core_count


def _peak(text: str) -> tuple[int | None, str, float]:
    place, _, rms = text.partition("=")
    channel, _, line = place.rpartition(":")
    try:
        return int(channel) if channel else None, line, float(rms)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected [CHANNEL:]LINE=RMS, not {text!r}") from None


def add_scale_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--lines",
        action="append",
        required=True,
        metavar="L1,L2,...",
        help="names (see 'tangentd lines') or energies",
    )
    arguments.add_line_file(parser)
    add(
        "--peak",
        type=_peak,
        action="append",
        default=[],
        metavar="[CHANNEL:]LINE=RMS",
        help="place a line by its pulse rms; repeatable",
    )
    add(
        "--range",
        type=arguments.energy_range,
        metavar="LOW,HIGH",
        help="flag energies outside this (default: near the lines)",
    )
    add("--strict", action="store_true", help="write no bank, and fail, if any channel has doubts")
    add("-j", "--jobs", type=int, default=core_count(), metavar="N", help="processes (default: every core)")


def add_build_options(parser: argparse.ArgumentParser) -> None:
    add_scale_options(parser)
    add = parser.add_argument
    add(
        "--noise",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="the noise run; repeatable (default: use the pretrigger samples)",
    )
    arguments.add_channels(parser, "build only these, as in 1-8,12")
    add(
        "--into", type=Path, metavar="BANK", help="keep this bank's other channels; it may also be the output"
    )
    add(
        "--method",
        choices=METHODS,
        default="surface",
        help="tangents to a surface in energy and arrival time (default), or the paper's dv/dt term",
    )
    add(
        "--low-pass",
        type=arguments.positive,
        metavar="HZ",
        help="smooth the filters with one pole at this frequency",
    )
    add("--knots", type=int, metavar="N", help="spline knots in energy (default: by cross-validation)")
    add("--no-drift", action="store_true", help="never correct gain from the baseline")
    add(
        "--flux-quantum",
        type=arguments.positive,
        default=4096.0,
        metavar="UNITS",
        help="the size of baseline jumps (default: 4096)",
    )
    add("--white-noise", action="store_true", help="with no noise run, assume that the noise is white")
    add("--scheduler", metavar="ADDRESS", help="spread channels over this Dask cluster")


def peaks_of(options: Options) -> dict[tuple[int | None, str], float]:
    parse = read_catalogue(options.line_file).parse
    return arguments.last_of("--peak", (((n, parse(line).name), rms) for n, line, rms in options.peak))


def build_settings(options: Options) -> dict[str, Any]:
    """Keywords of `Settings`, and so of `build_bank`."""
    return {
        "method": options.method,
        "low_pass_hz": options.low_pass,
        "knots": options.knots,
        "drift": not options.no_drift,
        "flux_quantum": options.flux_quantum,
        "white_noise": options.white_noise,
        "energy_range": options.range,
        "peaks": peaks_of(options),
    }
