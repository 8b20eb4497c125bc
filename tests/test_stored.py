"""What users have stored must open, and mean the same, in every release.

The files in tests/stored are simulated, and were written by the first release of each format version.
Add files for a new version; never regenerate these.
"""

from pathlib import Path

import numpy as np

from altering import assert_same_energies
from tangentd import apply_bank, describe_bank, load_bank
from tangentd.formats.journal import read_entries

STORED = Path(__file__).with_name("stored")


def test_a_version_1_bank_gives_the_events_in_a_version_1_journal():
    bank = load_bank(STORED / "version1.bank")
    with (STORED / "version1.journal").open("rb") as file:
        (batch,) = read_entries(file)
    events = apply_bank(bank, STORED / "sim_chan1.ljh")
    assert batch.bank == bank.id and len(describe_bank(bank)["channels"][0]["lines"]) == 5
    assert_same_energies(events, batch.events)
    good = events["flags"] == 0
    for name in ("energy_optimal", "energy_sigma", "arrival", "baseline", "residual_rms"):
        np.testing.assert_allclose(events[name][good], batch.events[name][good], atol=0.02)
