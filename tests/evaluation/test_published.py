"""The paper's curves, at full size and with few trials."""

import pytest
from support import ROOT, summary, table


@pytest.mark.integration
def test_one_point_of_figure_4(cli):
    """The centralized decoder at -30 dB is within 15 % of the paper's TV.

    The mean of 20 trials has a standard error of 3.5 % of that TV, so this allows about four.
    On the published curve, it is worth about one decibel.
    """
    point = {"figure": "4", "decoder": "centralized", "snr_db": "-30"}
    rows = table(ROOT / "tumatorch" / "evaluation" / "published.csv")
    (row,) = (row for row in rows if point.items() <= row.items())
    keys = [f"scenario.{key}={row[key]}" for key in ("blocklength", "messages", "snr_db")]
    cli("evaluate", "decoder=centralized", *keys, "trials=20", "device=cpu", "out=run")
    assert summary("run")["tv_mean"] == pytest.approx(float(row["tv"]), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-40, -30, -20, -10, 0, 10])
@pytest.mark.parametrize(("decoder", "slack"), [("centralized", 0.2), ("distributed", 0.25)])
def test_figure_4(cli, decoder, slack, snr_db):
    cli("evaluate", f"decoder={decoder}", f"scenario.snr_db={snr_db}", "trials=30", "out=run")
    run = summary("run")
    assert (
        abs(run["tv_mean"] - run["published_tv"])
        < slack * run["published_tv"] + 2 * run["tv_stderr"]
    )


@pytest.mark.slow
def test_the_text_alone_gives_a_lower_tv_than_the_figure(cli):
    cli("evaluate", "scenario=as_written", "trials=30", "out=run")
    assert summary("run")["tv_mean"] == pytest.approx(0.073, rel=0.15)
