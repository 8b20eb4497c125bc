"""An array with twelve bad pixels, for the service to be fed."""

import dataclasses

import numpy as np

from harness import cloned
from tangentd.simulation.runs import Simulation

BAD = {
    5: "dead",
    9: "off by 19 eV",
    14: "off by -6 eV",
    17: "off by 4 eV",
    21: "wide in its bank",
    26: "false triggers",
    30: "flux slips",
    33: "dim",
    38: "noisy",
    41: "clipped",
    44: "stops",
    47: "jittering gain",
}


def bank_of(sim, count):
    """Every channel has the first one's filter, but for the faults that are in the bank."""
    bank = cloned(dataclasses.replace(sim.bank, channels={1: sim.bank.channels[1]}), count)
    for number, fault in BAD.items():
        channel = bank.channels[number]
        table = channel.by_size
        if fault.startswith("off by"):
            table = table._replace(energy=table.energy * np.float32(1 + float(fault.split()[2]) / 6300))
        table = table._replace(sigma=table.sigma * np.float32(2.3 if fault.startswith("wide") else 1))
        bank.channels[number] = dataclasses.replace(channel, by_size=table)
    return bank


def seconds_of_messages(count, rate, seconds):
    """For each second, Dastard's messages of a sample whose line is none of the bank's."""
    run = Simulation(1, 3000, continuum=0, seed=9)
    truth, rng = run.truth(1), np.random.default_rng(0)
    truth["energy"] = truth["deposited"] = np.where(
        rng.random(3000) < 0.6, 6150, rng.uniform(5500, 8000, 3000)
    )
    pool = np.concatenate([samples for _, samples in run.records(truth)]).astype(float)
    for second in range(seconds):
        many = []
        for number in range(1, count + 1):
            fault = BAD.get(number, "")
            share = {"dead": 0, "dim": 0.15, "stops": second < 2}.get(fault, rng.uniform(0.8, 1.2))
            samples = pool[rng.integers(len(pool), size=round(share * rate))]
            some = rng.random(len(samples)) < 0.25
            if fault == "false triggers":
                samples[some] = np.tile(samples[some, :256], 4)
            samples[some, 600:] += 4096 * (fault == "flux slips")
            samples += rng.normal(0, 6, samples.shape) if fault == "noisy" else 0
            samples = np.minimum(samples, 18_500) if fault == "clipped" else samples
            if fault == "jittering gain":
                samples = 9000 + (samples - 9000) * rng.normal(1, 4e-4, (len(samples), 1))
            headers = run.geometry.headers(len(samples))
            slots = np.sort(rng.choice(150, len(samples), replace=False))
            headers["index"], headers["frame"] = number - 1, 156_250 * second + 1040 * slots
            headers["time_ns"] = 1_750_000_000 * 10**9 + 6400 * headers["frame"]
            rows = np.rint(samples).astype("<u2")
            many += [
                (header["frame"], header.tobytes(), row.tobytes())
                for header, row in zip(headers, rows, strict=True)
            ]
        yield [message[1:] for message in sorted(many)]
