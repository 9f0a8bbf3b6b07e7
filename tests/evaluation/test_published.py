"""The paper's curves, at full size and with few trials."""

import pytest
from support import summary

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("snr_db", [-40, -30, -20, -10, 0, 10])
@pytest.mark.parametrize(("decoder", "slack"), [("centralized", 0.2), ("distributed", 0.25)])
def test_figure_4(cli, decoder, slack, snr_db):
    cli("evaluate", f"decoder={decoder}", f"scenario.snr_db={snr_db}", "trials=30", "out=run")
    run = summary("run")
    assert (
        abs(run["tv_mean"] - run["published_tv"])
        < slack * run["published_tv"] + 2 * run["tv_stderr"]
    )


def test_the_text_alone_gives_a_lower_tv_than_the_figure(cli):
    cli("evaluate", "scenario=as_written", "trials=30", "out=run")
    assert summary("run")["tv_mean"] == pytest.approx(0.073, rel=0.15)
