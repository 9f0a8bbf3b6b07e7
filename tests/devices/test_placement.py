"""Decoders and the simulator on a pretend CUDA, which draws the same numbers as the CPU."""

import pytest
import torch
from pretend_cuda import Misplaced
from support import SHORT_MESSAGES, Shrinker, Slope, small

import tumatorch as tt

pytestmark = [
    pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning"),
    pytest.mark.usefixtures("one_em_step"),
]

SHORT_BLOCKS = ("ep", "vamp", "covariance")
SLOT = {"subcarriers": 24, "blocklength": 72, "delay_spread_ns": 300, "carrier_error_hz": 200}


def built(scenario, name="centralized", device="cuda", **settings):
    keys = {"samples": 20, "iterations": 2, "kernels": "static", "progress": False}
    keys |= {"fine_samples": 32} if name in ("joint", "distributed_joint", *SHORT_BLOCKS) else {}
    keys |= {"fit_steps": 0} if name == "neural" else {}
    return tt.build_decoder(scenario, name, device=device, **keys | settings)


@torch.no_grad()
def assert_decodes_as_the_cpu(scenario, name="centralized", change=None, **settings):
    estimates = []
    for device in ("cpu", "cuda"):
        decoder = built(scenario, name, device, **settings)
        kind = {"uplink": decoder.uplink, "device": device, "dtype": decoder.anchor.dtype}
        blocks = tt.simulate(scenario, 3, **kind)
        signals = change(blocks) if change else (blocks.received, blocks.codebook)
        estimates.append(estimate := decoder(*signals))
    results = [*estimate.tensors(), estimate.expected_tv(), *estimate.credible_interval()]
    assert all(result.is_cuda for result in results)
    torch.testing.assert_close(estimate.posterior.cpu(), estimates[0].posterior, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "fault",
    [
        lambda there, here: there + here,
        lambda there, here: torch.stack([there[0], here[0]]),
        lambda there, here: here[there.long()],
        lambda there, here: here[0].add_(there[0]),
        lambda there, _: there.numpy(),
        lambda there, _: there.long() @ there.long(),
        lambda there, _: there.normal_(generator=torch.Generator()),
        lambda *_: torch.randn(2, generator=torch.Generator("cuda")),
    ],
)
def test_the_pretend_device_refuses_what_cuda_does(cuda, fault):
    with pytest.raises(Misplaced):
        fault(torch.ones(2, device="cuda"), torch.ones(2))


def test_the_pretend_device_watches_a_backward_pass_and_counts_waits(cuda):
    class Careless(torch.autograd.Function):
        @staticmethod
        def forward(context, values):
            context.save_for_backward(values)
            return values.sum()

        @staticmethod
        def backward(_, gradient):
            return gradient[None] * torch.ones(2)

    total = Careless.apply(torch.ones(2, device="cuda", requires_grad=True))
    total.item(), total.cpu().item(), bool(total)
    assert cuda.waits.total() == 3
    with pytest.raises(Misplaced):
        total.backward()


@pytest.mark.parametrize("name", SHORT_MESSAGES)
def test_every_preset_decodes_as_on_the_cpu(cuda, name):
    assert_decodes_as_the_cpu(small(), name)


@pytest.mark.parametrize("name", SHORT_MESSAGES)
def test_every_preset_decodes_an_ofdm_slot(cuda, name):
    assert_decodes_as_the_cpu(small(**SLOT), name, tile=[12, 3])


@pytest.mark.parametrize(
    "settings",
    [
        {"counts": "estimated"},
        {"kernels": "plain"},
        {"kernels": "fast", "tolerance": 0.1},
        {"onsager": "diagonal", "dtype": torch.float64},
        {"denoiser": Shrinker, "density": Slope},
        {"group_size": 3, "bits": 4, "fronthaul": "energies", "use_margin": True},
    ],
    ids=str,
)
def test_other_settings_decode_as_on_the_cpu(cuda, settings):
    assert_decodes_as_the_cpu(small(), **settings)


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "shadowed", "power_control": 0.5, "codebook": "dft"},
        {"name": "hotspots", "channel": "local_scattering", "codebook": "binary"},
        {"channel": "rician", "count_spread": 0.5, "codebook": "unit_norm"},
        SLOT | {"channel": "rician", "timing_error_ns": 100, "codebook": "dft"},
        SLOT | {"channel": "local_scattering"},
    ],
    ids=str,
)
def test_other_scenarios_decode_as_on_the_cpu(cuda, keys):
    assert_decodes_as_the_cpu(small(**keys))


@pytest.mark.parametrize("keys", [{}, SLOT], ids=["flat", "slot"])
def test_an_awkward_codebook_is_mended(cuda, keys):
    def correlated(blocks):
        matrix = blocks.codebook.matrix
        return blocks.received, matrix + matrix[..., :1]

    with pytest.warns(tt.TumaWarning, match="whitened"):
        assert_decodes_as_the_cpu(small(**keys), change=correlated)


@pytest.mark.parametrize(
    ("keys", "rows"),
    [
        ({}, slice(None)),
        ({"codebook": "dft"}, slice(None)),
        (SLOT | {"blocklength": 336}, slice(5, None, 24)),
    ],
)
def test_a_dc_offset_is_taken_out(cuda, keys, rows):
    def offset(blocks):
        blocks.received[:, rows] += 5 * blocks.received.abs().mean()
        return blocks.received, blocks.codebook

    with pytest.warns(tt.TumaWarning, match="DC offset"):
        assert_decodes_as_the_cpu(small(**keys), change=offset)


def test_a_gain_map_side_information_and_a_trace_follow_the_device(cuda):
    shadowed = small("shadowed")
    points = torch.cartesian_prod(torch.linspace(-150, 150, 16), torch.linspace(-100, 100, 11))
    gain_map = tt.GainMap(points, shadowed.gains(points), shadowed.site_positions)
    decoder = built(scenario := small(gain_map=gain_map), "joint")
    blocks = tt.simulate(scenario, 2, device="cuda")
    estimate = decoder(blocks.received, blocks.codebook, [[0.5] * 16] * 2, trace=True)
    assert all(tensor.is_cuda for tensor in estimate.tensors())


def test_a_saved_decoder_loads_on_either_device(cuda, tmp_path):
    decoder = built(small(), "learned")
    tt.save_decoder(decoder, path := tmp_path / "decoder.ckpt")
    expected = tt.evaluate(decoder, small(users=6), trials=2).tv
    for device in ("cpu", "cuda"):
        loaded = tt.load_decoder(path).to(device)
        assert torch.equal(tt.evaluate(loaded, small(users=6), trials=2).tv, expected)


@pytest.mark.parametrize("name", ["centralized", "learned"])
def test_a_truth_on_the_cpu_scores_an_estimate_on_the_gpu(cuda, name):
    decoder, blocks = built(small(), name), tt.simulate(small(), 2, device="cuda")
    estimate = decoder(blocks.received, blocks.codebook).type
    expected = tt.total_variation(blocks.type, estimate)
    assert torch.equal(tt.total_variation(blocks.type.cpu(), estimate), expected)
    assert torch.equal(tt.total_variation(estimate, blocks.type.cpu()), expected)
    labelled = blocks.replace(multiplicities=blocks.multiplicities.cpu())
    assert tt.loss(decoder, labelled) == tt.loss(decoder, blocks)


def test_a_users_decoder_may_answer_on_the_cpu(cuda):
    class OnTheHost(torch.nn.Linear):
        def forward(self, received, codebook):
            return torch.ones(len(received), 2, 16, dtype=torch.long)

    on_cpu, on_gpu = (
        tt.evaluate(OnTheHost(1, 1).to(device), small(), trials=2) for device in ("cpu", "cuda")
    )
    assert cuda.calls
    assert on_gpu.trials == on_cpu.trials


def test_users_on_the_cpu_are_sent_from_a_codebook_on_the_gpu(cuda):
    codebook = tt.simulate(small(), device="cuda").codebook.matrix[0]
    positions, messages = torch.tensor([[1.0, 2.0], [-30.0, 5.0]]), torch.tensor([3, 4])
    for places in (positions, positions.cuda()):
        blocks = tt.transmit(small(), places, messages, codebook=codebook)
        assert all(tensor.is_cuda for tensor in blocks.tensors())


def test_a_fading_model_is_told_of_its_device(cuda):
    def fading(positions, sites, antennas, generator, **where):
        shape = (len(positions), len(sites), antennas)
        return torch.randn(shape, dtype=torch.complex64, generator=generator, **where)

    with pytest.raises(tt.ConfigError, match=r"generator on cuda:0.*device=positions\.device"):
        tt.simulate(small(channel=fading), device="cuda")
    mended = small(
        channel=lambda positions, *rest: fading(positions, *rest, device=positions.device)
    )
    assert tt.simulate(mended, device="cuda").fading.is_cuda
    with pytest.raises(RuntimeError, match="negative dimension"):
        tt.simulate(small(channel=lambda *_: torch.ones(-1)), device="cuda")


@torch.no_grad()
def test_codebooks_given_as_tensors_cost_no_wait_for_each_trial(cuda):
    decoder = built(small())

    def waits(trials):
        blocks = tt.simulate(small(), trials, device="cuda")
        cuda.waits.clear()
        decoder(blocks.received, blocks.codebook.matrix)
        return cuda.waits.total()

    waits(1)  # The first call also moves what the decoder keeps.
    assert 0 < waits(2) == waits(12)
