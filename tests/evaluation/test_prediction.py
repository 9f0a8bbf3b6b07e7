import numpy as np
import pytest
from support import small, summary

from tumatorch import build_decoder, simulate, total_variation


@pytest.mark.integration
def test_state_evolution_predicts_the_simulation(cli):
    changes = {
        "blocklength": 256,
        "messages": 128,
        "users": 20,
        "active_messages": 13,
        "snr_db": -20,
    }
    keys = [
        f"scenario.{key}={value}"
        for key, value in {"rows": 1, "cols": 2, "antennas": 2, **changes}.items()
    ]
    cli("predict", *keys, "decoder.iterations=4", "decoder.samples=100", "trials=1000", "out=run")
    blocks = simulate(small(**changes), 200)
    estimate = build_decoder(small(**changes), iterations=4, samples=100)(
        blocks.received, blocks.codebook
    )
    assert summary("run")["tv_mean"] == pytest.approx(
        total_variation(blocks.type, estimate.type).mean().item(), rel=0.1
    )
    np.testing.assert_allclose(summary("run")["tau"], estimate.noise.mean((0, 2)), rtol=0.05)
    assert summary("run")["tau"][0] > 1.2 * summary("run")["tau"][-1]
    assert "layers.png" in cli("plot", "input=run")
