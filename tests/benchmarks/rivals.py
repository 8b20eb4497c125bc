"""What the service is measured against. Run as: rivals.py plain|unfiltered BANK SOURCE PUBLISH."""

import asyncio
import math
import struct
import sys

import msgpack
import numpy as np
import zmq
import zmq.asyncio

from tangentd import EVENT_DTYPE, load_bank
from tangentd.cli import main
from tangentd.filtering.batch import REMARK_DTYPE
from tangentd.filtering.engine import Engine

REPORT_EVERY = 1000


def plain_filters(bank):
    """By index: contiguous float32 projectors and basis, the plain method's best form."""
    filters = {}
    for channel in bank.channels.values():
        projectors, basis = channel.weights.projectors, channel.basis
        constant = np.ones(channel.geometry.samples, np.float32)
        filters[channel.index] = (
            np.vstack([projectors, constant / len(constant)]),
            np.vstack([basis, constant]),
        )
    return filters


def project_one(filters, index, payload):
    """One projection and residual. It finds no energy, so it does less than the service."""
    projectors, basis = filters[index]
    record = np.frombuffer(payload, "<u2").astype(np.float32)
    record -= record[0]
    coefficients = projectors @ record
    record -= coefficients @ basis
    return coefficients, math.sqrt(record @ record / len(record))


def _reporter(publish):
    sock = zmq.Context.instance().socket(zmq.PUB)
    sock.bind(publish)
    return lambda count: sock.send_multipart((b"events", msgpack.packb({"count": count})))


async def plain(bank, source, publish):
    """Awaits each message. It publishes only counts, which flatters it."""
    filters, report = plain_filters(bank), _reporter(publish)
    sock = zmq.asyncio.Context().socket(zmq.SUB)
    for index in filters:
        sock.subscribe(struct.pack("<H", index))
    sock.connect(source)
    while True:
        for _ in range(REPORT_EVERY):
            header, payload = await sock.recv_multipart()
            project_one(filters, struct.unpack("<HBBIIffqQ", header)[0], payload)
        report(REPORT_EVERY)


def unfiltered(bank, source, publish):
    """The service with a filter that costs nothing."""

    def nothing(engine, slots, records):
        events = np.zeros(len(slots), EVENT_DTYPE)
        events["time_ns"] = records.headers["time_ns"]
        return events, np.ones(len(slots), REMARK_DTYPE)

    Engine.filter = nothing
    main(
        [
            "serve",
            "--bank",
            bank,
            "--source",
            source,
            "--publish",
            publish,
            "--control",
            "127.0.0.1:0",
            "--kernel",
            "compiled",
            "--log-level",
            "error",
        ]
    )


if __name__ == "__main__":
    kind, path, *endpoints = sys.argv[1:]
    if kind == "plain":
        asyncio.run(plain(load_bank(path), *endpoints))
    else:
        unfiltered(path, *endpoints)
