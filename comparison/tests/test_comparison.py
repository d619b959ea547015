from contextlib import ExitStack

import pytest

from comparison import __main__ as main
from comparison import report, sides, tpcc, usage
from comparison.workloads import Outcome, Tpcc, psql
from compatibility.errors import CannotRun


def test_the_options_of_a_side_combine() -> None:
    text = "pgbft:profile=detect:writers=1:delay=2"
    assert main.side(text) == (text, {"profile": "detect", "writers": "1", "delay": "2"})


@pytest.mark.parametrize(
    "text", ["pgbft:profile=raft", "pgbft:writers=0", "pgbft:writers", "single:writers=1"]
)
def test_a_wrong_option_of_a_side_is_refused(text: str) -> None:
    with pytest.raises(ValueError):
        main.side(text)


def test_percentiles_weigh_each_latency_by_its_count():
    latencies = [(9.0, 1), (1.0, 50), (2.0, 48), (5.0, 1)]
    assert [report.percentile(latencies, it) for it in (0.5, 0.51, 0.99, 1)] == [1, 2, 5, 9]


def test_a_ratio_is_taken_within_each_round():
    def runs(*rates):
        return [report.Run(Outcome(1, rate, []), {}, 0) for rate in rates]

    summary = report.summary({"w": {"a": runs(10, 100, 40), "b": runs(5, 50, 4)}})
    assert summary.splitlines()[-1] == "| w | 40 | 5 | 0.5 |"


def test_the_tpcc_mix_keeps_its_conditions_and_the_check_sees_a_breach(tmp_path, monkeypatch):
    # A tenth of the items, which are most of the data.
    small = tmp_path / "schema.sql"
    small.write_text(tpcc.SCHEMA.read_text().replace("100000", "10000"))
    monkeypatch.setattr(tpcc, "SCHEMA", small)
    monkeypatch.setattr(tpcc, "MIX", [(it.replace("100000", "10000"), 1) for it, _ in tpcc.MIX])
    work = Tpcc("TPC-C", clients=2, scale=1)
    with ExitStack() as stack:
        side = sides.Side("single", stack)
        sides.single(side)
        work.load(side)
        outcome = work.run(side, 1)
        assert len(outcome.latencies) == outcome.transactions > 0
        assert usage.cpu_seconds(side.parts)["server"] > 0
        work.check(side)
        psql(side, "-c", "UPDATE district SET d_ytd = 0; DELETE FROM order_line WHERE ol_o_id = 1")
        with pytest.raises(CannotRun, match="conditions 1, 4, 6, 9 do not"):
            work.check(side)
