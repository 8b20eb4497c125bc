"""Changed copies of LJH files and banks, and events for records held in memory."""

import hashlib
import struct

import numpy as np

from tangentd.filtering.engine import Engine
from tangentd.formats import bankfile
from tangentd.formats.ljh import open_ljh
from tangentd.records import UINT16, Records


def parts(path):
    """The header's bytes, and the records as a writable structured array."""
    file = open_ljh(path)
    return path.read_bytes()[: file.header.size], np.fromfile(
        path, file.header.record_dtype, file.count, offset=file.header.size
    )


def altered(path, folder, header=None, samples=None, rows=None, name=None, trailer=b""):
    """A copy in `folder`. Each function maps the old header, samples or rows to new ones."""
    head, records = parts(path)
    if samples:
        records["samples"] = np.rint(samples(records["samples"].astype(np.int64))).astype(np.int64) % 65536
    folder.mkdir(parents=True, exist_ok=True)
    target = folder / (name or path.name)
    target.write_bytes(
        (header(head) if header else head) + (rows(records) if rows else records).tobytes() + trailer
    )
    return target


def filtered(channel, samples, sample_type=UINT16):
    headers = channel.geometry.headers(len(samples))
    headers["sample_type"] = sample_type
    rows = (np.rint(samples).astype(np.int64) % 65536).astype("<u2")
    return Engine([channel]).filter(np.zeros(len(rows), np.intp), Records(headers, rows))[0]


def assert_same_energies(events, reference, tolerance=0.02):
    good = reference["flags"] == 0
    assert len(events) == len(reference) and good.any()
    np.testing.assert_array_equal(events["flags"] == 0, good)
    np.testing.assert_allclose(events["energy"][good], reference["energy"][good], rtol=0, atol=tolerance)


def in_file_order(events):
    return events[np.lexsort((events["frame"], events["channel"]))]


def sealed(body):
    return body + hashlib.sha256(body).digest()


DAMAGED = {
    "empty": lambda whole: b"",
    "truncated": lambda whole: whole[:20],
    "still being written": lambda whole: whole[: len(whole) // 2],
    "checksum": lambda whole: whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:],
    "not a tangentd bank": lambda whole: b"PK\3\4" + whole[4:],
    "newer": lambda whole: whole[:16] + struct.pack("<I", bankfile.VERSION + 1) + whole[20:],
    "claims 4611686018427387904 bytes": lambda whole: whole[:24] + struct.pack("<Q", 1 << 62) + whole[32:],
    "claims 4000000000 channels": lambda whole: whole[:20] + struct.pack("<I", 4 * 10**9) + whole[24:],
    "claims more bytes": lambda whole: sealed(
        whole[:-32].replace(b'["by_height", [513]', b'["h", [51300000000]')
    ),
    "an array": lambda whole: sealed(whole[:12_000] + b"\xff" * 40_000 + whole[52_000:-32]),
}
