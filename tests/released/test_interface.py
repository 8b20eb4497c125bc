"""A program written against any release must keep working."""

from interface import STORED, listing
from tangentd import build_bank, describe_bank


def test_no_released_name_or_argument_has_gone(cli, tmp_path):
    def printed(*arguments):
        result = cli(*arguments, "--json")
        assert result.code == 0, result.err
        return result.json()

    lists = [path.read_text().splitlines() for path in STORED.glob("interface-*.txt")]
    released = {line for lines in lists for line in lines}
    assert len(released) > 500
    assert sorted(released.difference(listing(tmp_path, printed))) == []


def test_build_bank_takes_every_released_option(sim):
    options = {
        "states": (),
        "peaks": {(None, "MnKAlpha"): sim.bank.channels[1].summary["lines"][0]["pulse_rms"]},
        "energy_range": (5000, 9000),
        "method": "paper",
        "low_pass_hz": 12e3,
        "knots": 2,
        "drift": False,
        "flux_quantum": 8192,
        "white_noise": True,
    }
    bank = build_bank(sim.file(1), None, sim.lines, **options)
    assert set(options) <= set(bank.provenance["settings"])
    assert describe_bank(bank)["channels"][0]["energy_range"] == [5000, 9000]
