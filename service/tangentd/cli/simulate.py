"""`simulate`."""

import itertools
import shlex
from pathlib import Path

import numpy as np

from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.errors import TangentdError
from tangentd.formats.linefile import read_catalogue
from tangentd.records import Geometry
from tangentd.simulation.runs import Simulation
from tangentd.simulation.tes import Tes
from tangentd.simulation.triggers import MODES

_NUMBERS = {
    "channels": "channels",
    "pulses": "pulses in each channel",
    "noise_records": "noise records in each channel",
    "rate_hz": "pulses a second in each channel",
    "continuum": "share of photons that lie between the lines",
    "pileup": "share of records with a second pulse",
    "drift": "peak fractional change of gain, which the baseline follows; try 0.001",
    "crosstalk": "a pulse's height as other channels see it; try 0.002",
    "tail": "share of photons in a low-energy tail; try 0.2",
    "quieting": "share by which the noise falls at a tall pulse's top; try 0.5",
    "onset_noise": "noise added on a pulse's rise, in units of the white noise; try 5",
    "seed": "draws other photons and noise for the same detectors",
}


def add_commands(commands: Commands) -> None:
    about = (
        "Write pulse and noise runs of a nonlinear TES array. DIR gets pulses/, "
        "noise/ and truth.npy, which has the true energies."
    )
    parser = add_command(commands, "simulate", _simulate, about, json=True)
    add = parser.add_argument
    usual = Simulation()
    arguments.add_line_file(parser)
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write in")
    add(
        "--lines",
        action="append",
        metavar="L1,L2,...",
        help="names or energies; a K-alpha brings its K-beta (default: Mn to Cu K-alpha)",
    )
    add(
        "--samples",
        type=int,
        default=usual.geometry.samples,
        metavar="N",
        help="record length (default: %(default)s)",
    )
    add(
        "--trigger",
        choices=MODES,
        help="cut records from an unbroken stream, as this mode of Dastard's does; --pulses then counts "
        "photons, which DIR/photons.npy lists (default: each record has its own quiet stretch)",
    )
    add(
        "--fall-time",
        type=arguments.positive,
        metavar="SAMPLES",
        help="small pulses' 1/e time, from 20 to 1000 (default: 43)",
    )
    add(
        "--slow-capacity",
        type=float,
        default=usual.tes.slow_capacity,
        metavar="X",
        help="a second heat capacity, over the first, which gives pulses a slow tail (default: %(default)s)",
    )
    for name, meaning in _NUMBERS.items():
        default = getattr(usual, name)
        flag = "--" + name.removesuffix("_hz").replace("_", "-")
        add(
            flag,
            dest=name,
            type=type(default),
            default=default,
            metavar="N" if type(default) is int else "X",
            help=f"{meaning} (default: {default})",
        )


def _simulate(options: Options) -> None:
    catalogue = read_catalogue(options.line_file)
    if options.fall_time and not 20 <= options.fall_time <= 1000:
        raise TangentdError("the fall time must be from 20 to 1000 samples")
    if not 0 <= options.slow_capacity <= 5:
        raise TangentdError("the slow capacity must be from 0 to 5")
    tes = Tes(slow_capacity=options.slow_capacity)
    period_s = Simulation.geometry.sample_period_s
    simulation = Simulation(
        trigger=options.trigger,
        tes=tes.with_fall_time(options.fall_time * period_s) if options.fall_time else tes,
        lines=catalogue.parse_list(options.lines) if options.lines else Simulation.lines,
        geometry=Geometry(options.samples, options.samples // 4, period_s),
        **{name: getattr(options, name) for name in _NUMBERS},
    )
    with display.progress("Simulating channels") as advance:
        done = itertools.count(1)
        simulation.write(options.output, lambda: advance(next(done), simulation.channels))
    paths = {
        name.removesuffix(".npy"): str(options.output / name) for name in ("pulses", "noise", "truth.npy")
    }
    lines = [line.name.replace(" ", "") for line in simulation.lines]
    if options.json:
        display.print_json(
            paths
            | {
                "lines": lines,
                "channels": simulation.channels,
                "records": len(np.load(paths["truth"], mmap_mode="r")),
            }
        )
    else:
        display.say(f"Wrote {simulation.channels} channels of {simulation.pulses} pulses. To make a bank:")
        display.say(
            shlex.join(
                [
                    "tangentd",
                    "build",
                    "--pulses",
                    paths["pulses"],
                    "--noise",
                    paths["noise"],
                    "--lines",
                    ",".join(lines),
                    *(word for path in options.line_file for word in ("--line-file", str(path))),
                    "-o",
                    "sim.bank",
                ]
            )
        )
