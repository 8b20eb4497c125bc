"""`simulate`."""


def test_simulate_is_repeatable_and_never_overwrites(cli, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert (
            cli("simulate", "-o", tmp_path / name, "--channels", 1, "--pulses", 50, "--seed", seed).code == 0
        )
    first, again, other = ((tmp_path / name / "pulses/sim_pulses_chan1.ljh").read_bytes() for name in "abc")
    assert first == again != other
    assert "exists already" in cli("simulate", "-o", tmp_path / "a").err
