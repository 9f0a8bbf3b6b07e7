"""A run warns when its TV is far above the expected one, and names the cause."""

import runpy

import pytest
import torch
from support import ROOT, SMALL_KEYS, small, summary

import tumatorch as tt
from tumatorch.nn.checks import CountCheck

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
HONESTY = runpy.run_path(str(ROOT / "scripts" / "honesty.py"))
CAUSES = {
    "right": [],
    "more_users": ["contradicted"],
    "scale_up": ["scale"],
    "scale_down": ["scale"],
    "shadowing": ["mismatched"],
    "conjugated": ["conjugated"],
}


def causes(decoder, **keys):
    return [one["name"] for one in tt.evaluate(decoder, **keys).summary["findings"]]


def test_each_wrong_assumption_draws_its_own_warning_alone():
    cells = HONESTY["cells"](["joint"], list(CAUSES), trials=24, seed=1)
    assert {cell.world: cell.findings for cell in cells} == CAUSES


@pytest.mark.slow
@pytest.mark.parametrize("name", HONESTY["PRESETS"])
def test_no_preset_is_silently_wrong_or_falsely_alarmed_beyond_the_known_limit(name):
    cells = HONESTY["cells"]([name], list(HONESTY["WORLDS"]), trials=24, seed=0)
    # The paper's decision misses that more users share a message than its cap allows.
    known = ["no_margin"] if name in ("centralized", "learned", "lamp") else []
    assert [cell.world for cell in cells if cell.fault] == known


def test_a_rough_map_is_undersampled_and_the_warning_names_located():
    scenario = tt.Scenario.named("shadowed", rows=1, cols=1, blocklength=128, messages=32, snr_db=0)
    decoder = tt.build_decoder(scenario, "joint", use_map=True, fine_samples=256)
    (finding,) = tt.evaluate(decoder, trials=24).summary["findings"]
    assert (finding["name"], "decoder=located" in finding["message"]) == ("undersampled", True)


def test_a_coarse_fronthaul_is_not_blamed_on_the_counts():
    decoder = tt.build_decoder(HONESTY["TOLD"], "distributed_joint", bits=2, fine_samples=512)
    assert causes(decoder, trials=24) == ["fronthaul"]


def test_a_transposed_square_codebook_is_named():
    scenario = small(blocklength=32, snr_db=0)
    blocks = tt.simulate(scenario, 4)
    blocks = blocks.replace(codebook=blocks.codebook.matrix.mT)
    assert causes(tt.build_decoder(scenario, samples=50), blocks=blocks) == ["transposed"]


@pytest.mark.parametrize(("mean", "is_reported"), [(0.0, False), (0.08, False), (0.3, True)])
def test_a_run_finds_a_shift_that_no_block_shows_unless_it_is_harmless(mean, is_reported):
    values = mean + 0.5 * torch.randn(2000, 1, generator=torch.Generator().manual_seed(0))
    finding = tt.Finding.of_statistic("shift", values, 0.5, harmless=0.1, message="")
    assert not finding.flagged.any()
    assert finding.is_borne_out() == is_reported


def test_a_resumed_run_goes_on_from_its_evidence(cli):
    words = [*SMALL_KEYS, "scenario.shadowing_db=4", "scenario.snr_db=0", "decoder.iterations=4"]
    cli("evaluate", *words, "trials=40", "out=whole")
    for trials in (20, 38, 40):
        cli("evaluate", *words, f"trials={trials}", "out=resumed")
    assert summary("whole")["findings"] == summary("resumed")["findings"] != []


def test_a_wrong_first_guess_of_the_counts_is_not_blamed_on_the_scale():
    decoder = tt.build_decoder(HONESTY["TOLD"], counts="estimated", initial_users=60, iterations=8)
    assert causes(decoder, trials=12) == []


def test_the_overfitted_powers_of_covariance_are_not_blamed_on_the_channel():
    scenario = tt.Scenario(rows=1, cols=2, blocklength=40, messages=128, snr_db=10)
    assert causes(tt.build_decoder(scenario, "covariance", fine_samples=1000), trials=12) == []


def test_a_bias_of_under_half_a_user_is_not_blamed_on_the_counts():
    scenario = tt.Scenario(rows=1, cols=1, blocklength=128, messages=32, snr_db=10)
    decoder, blocks = tt.build_decoder(scenario, "joint"), tt.simulate(scenario, 1)
    estimate = decoder(blocks.received, blocks.codebook)
    check = CountCheck(scenario)
    measurement = tt.nn.Measurement(blocks.received, blocks.codebook, estimate.noise[:, -1])

    def evidence(lost):
        """That of a long run, if one row with two users has this chance of one, taken alone."""
        sure = 30 * torch.eye(4)[estimate.multiplicities]
        zone, message = (estimate.multiplicities[0] == 2).nonzero()[0]
        alone = sure.clone()
        alone[0, zone, message] = torch.tensor([0, lost, 1 - lost, 0]).clamp(min=1e-9).log()
        scores = alone - estimate.atoms.log_prior
        biased = estimate.replace(log_likelihood=scores, log_posterior=sure.log_softmax(-1))
        return check(measurement, biased).evidence.max()

    assert evidence(0.3) < 0 < evidence(1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "name"),
    [
        (tt.Scenario.named("nr_slot", snr_db=0), "joint"),
        (tt.Scenario.named("nr_slot", snr_db=0, carrier_error_hz=700), "joint"),
        (tt.Scenario(snr_db=0, adc_bits=1), "gamp"),
    ],
)
def test_a_long_run_at_full_size_that_is_told_the_truth_does_not_warn(scenario, name):
    assert causes(tt.build_decoder(scenario, name), trials=60, seed=1) == []
