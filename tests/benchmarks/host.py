"""Measuring on a shared virtual machine, whose host takes the cores away for minutes at a time."""

from pathlib import Path

import psutil

QUIET_PERCENT = 5.0
TRIES = 3


def stolen_since(before):
    """The percentage of CPU time that the host has taken since `psutil.cpu_times()` gave `before`."""
    after = psutil.cpu_times()
    taken = getattr(after, "steal", 0) - getattr(before, "steal", 0)
    return 100 * taken / max(sum(after) - sum(before), 1e-9)


def peak_mb(pid):
    fields = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(fields.get("VmHWM", "0").split()[0]) * 1024 / 1e6


class Host:
    """Keeps how much CPU time the host took during each measurement that was used."""

    def __init__(self):
        self.stolen = []

    def undisturbed(self, measure, *arguments):
        """The first result with a quiet host, or that with the quietest. The result itself never decides."""
        attempts = []
        while len(attempts) < TRIES and all(stolen > QUIET_PERCENT for stolen, _ in attempts):
            before = psutil.cpu_times()
            result = measure(*arguments)
            attempts.append((stolen_since(before), result))
        stolen, result = min(attempts, key=lambda attempt: attempt[0])
        self.stolen.append(stolen)
        return result
