"""`replay`, as the service sees it."""

import numpy as np

from altering import altered, assert_same_energies, in_file_order
from harness import Listener, Process, Service, free_port, local, wait_for


def test_replay_gives_names_states_and_counts(sim, own, tmp_path):
    for channel in (1, 2):  # under each other's indices, which only the names can put right
        altered(
            sim.file(channel),
            tmp_path,
            lambda head, old=channel - 1: head.replace(b"dastard): %d" % old, b"dastard): %d" % (1 - old)),
        )
    times = np.quantile(sim.events["time_ns"][:3000], [0, 0.5]).astype(int) - 10**6
    (tmp_path / "sim_pulses_experiment_state.txt").write_text(
        f"# time, label\n{times[0]}, START\n{times[1]}, SCAN\n"
    )
    base = free_port()
    service = own(Service(sim.path, "--dastard", f"127.0.0.1:{base}"))
    listener = own(Listener(service.events)).ready()
    replay = own(Process("replay", tmp_path, "--bind", local(base + 2), "--rate", 700))
    batches = listener.batches(3000)
    assert_same_energies(
        in_file_order(np.concatenate([batch.events for batch in batches])), sim.events[:3000]
    )
    assert (batches[1].state, batches[-1].state) == ("START", "SCAN") and replay.popen.wait(30) == 0
    assert wait_for(lambda: service.status()["upstream"])["lost"] == 0
