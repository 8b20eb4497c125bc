"""Times since external triggers."""

import numpy as np
import pandas as pd
import pytest

from altering import altered
from tangentd import TangentdError
from tangentd.applying.triggers import TriggerClock
from tangentd.events import EVENT_DTYPE
from tangentd.formats.runs import open_records


@pytest.mark.parametrize(
    "heading", [b"# counts (subframeDivisions=  64)\n", b"# counts (nrow=  64)\n", b"#\n"]
)
def test_the_time_since_a_trigger_is_good_to_a_fraction_of_a_sample(cli, sim, tmp_path, heading):
    def recounted(rows):
        rows["subframe"] = 64 * rows["subframe"] + 48
        return rows

    def header(text):
        return text.replace(b"divisions: 1", b"divisions: 64").replace(
            b"Subframe offset: 0", b"Subframe offset: 48"
        )

    path, truth = altered(sim.file(1), tmp_path, header, rows=recounted), sim.simulation.truth(1)
    counts = 64 * truth["frame"][3] - 5000 + 100_003 * np.arange(9000)
    (tmp_path / "t.bin").write_bytes(heading + counts.tobytes() + b"\0")
    result = cli("apply", sim.path, path, "--external-triggers", tmp_path / "t.bin", "-o", tmp_path / "e.csv")
    events, onsets = (
        pd.read_csv(tmp_path / "e.csv"),
        truth["frame"] + 0.75 + truth["arrival"] - truth["arrival"].mean(),
    )
    expected = (onsets - counts[0] / 64) % (100_003 / 64)
    errors = (events["since_trigger_s"] / 6.4e-6 - expected)[3:][events["flags"][3:] == 0]
    assert np.quantile(abs(errors), 0.99) < 0.05 and events["since_trigger_s"][:3].isna().all()
    assert "partial count" in result.err


def test_dastards_own_file_and_files_with_no_frames(data):
    file, triggers = open_records(data / "modes/sim_chan0.off"), data / "modes/sim_external_trigger.bin"
    events, clock = np.zeros(file.count, EVENT_DTYPE), TriggerClock(triggers, [file])
    events["frame"] = file.read()[0]["frame"]
    since = next(clock.follow(iter([events])))["since_trigger_s"]
    assert 0.009 < np.nanmax(since) < 0.0101 and not clock.warnings()
    roach = open_records(next((data / "modes/roach").iterdir()))
    with pytest.raises(TangentdError, match="no frame counts"):
        TriggerClock(triggers, [roach])
