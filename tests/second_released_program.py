"""A program that uses all of the second release's API reference, and nothing else.

Each section yields named arrays. What they were on that release is in data/release2/numbers.npz,
beside the files that the release wrote. None of it is ever regenerated.
"""

import functools

import second_release_parts as own
import torch
from support import CAMPUS, DATA, Shrinker, Slope, small

import tumatorch as tt

RELEASE = DATA / "release2"
DOUBLE = {"dtype": torch.float64}
QUICK = {"iterations": 3, "samples": 30} | DOUBLE
NEURAL = {"iterations": 3, "samples": 30, "fit_steps": 4, "progress": False} | DOUBLE
SCALARS = ["damping", "noise_scale", "onsager_scale"]
MEMBERS = (
    *("type", "multiplicities", "noise", "users", "active_messages"),
    *("diverged", "contradicted", "mismatched"),
)


def blocks_of(scenario, trials=(1, 4), **keys):
    return tt.simulate(scenario, list(trials), seed=3, **DOUBLE | keys)


def fields(name, record, *members):
    """Large arrays are summed over an axis, to keep the stored file small."""
    for member in members:
        value = getattr(record, member)
        yield f"{name}.{member}", value.sum(-2) if value.numel() > 100 else value


def decoded(name, decoder, **keys):
    assert isinstance(decoder, tt.Decoder)
    blocks = blocks_of(decoder.scenario)
    estimate = decoder(blocks.received, blocks.codebook, **keys)
    assert isinstance(estimate, tt.Estimate)
    yield from fields(name, estimate, "multiplicities", "posterior", "noise", "channels")


def system():
    scenario = small("shadowed", power_control=0.5, channel="rician")
    assert tt.Scenario.from_dict(scenario.to_dict()) == scenario.replace(snr_db=scenario.snr_db)
    yield "derived", [scenario.zone_count, scenario.site_count, scenario.noise_variance]
    yield "site_positions", scenario.site_positions
    yield "zone_outlines", scenario.zone_outlines[1]
    points = 45 * torch.arange(24.0, **DOUBLE).sin().view(2, 6, 2)
    yield "gains", scenario.gains(points).log()
    yield "power_controlled", scenario.power_controlled(scenario.gains(points)).log()
    for use_map in (None, True):
        yield f"as_known.{use_map}", scenario.as_known(use_map).gains(points).log()
    sites, zones = tt.read_sites(CAMPUS / "sites.csv"), tt.read_zones(CAMPUS / "zones.csv")
    yield "campus", tt.Scenario(sites=sites, zones=zones).site_positions

    read = tt.read_gain_map(RELEASE / "map.csv")
    given = tt.GainMap([[-20.0, 0], [20, 0]], [[0.1, 0.01], [0.01, 0.1]])
    for name, gain_map in {"read": read, "given": given, "path": RELEASE / "map.csv"}.items():
        mapped = small(cols=1, sites=[[-30, 0], [30, 0]], gain_map=gain_map)
        yield f"map.{name}", mapped.gains(points)
    yield from decoded("map", tt.build_decoder(mapped, **QUICK))

    truth = ("received", "type", "multiplicities", "channels")
    for name, keys in {"fading": {}, "inverted": {"uplink": "inverted"}}.items():
        blocks = blocks_of(scenario, device="cpu", **keys)
        assert isinstance(blocks, tt.Blocks)
        yield from fields(name, blocks, *truth)
    yield "positions", blocks.positions.nan_to_num()
    codebook = blocks.codebook.to("cpu").matrix[0].clone().requires_grad_()
    messages = torch.tensor([[0, 3, 3, -1, 7, 15], [1, 1, 2, 9, -1, -1]])
    for name, users in {"trials": (points, messages), "one": (points[0], messages[0])}.items():
        generator = torch.Generator().manual_seed(5)
        sent = tt.transmit(scenario, *users, codebook=codebook, generator=generator)
        yield from fields(f"transmit.{name}", sent, *truth)
    yield "transmit.gradient", torch.autograd.grad(sent.received.abs().sum(), codebook)[0].sum(0)
    yield "total_variation", tt.total_variation(blocks.type[0], blocks.type[1])
    for error in (tt.ConfigError, tt.DataError, tt.ResourceError, tt.TrainingError):
        assert issubclass(error, tt.TumaError)
    assert issubclass(tt.CheckpointError, tt.DataError)
    assert issubclass(tt.TumaWarning, Warning)


def estimates():
    scenario = small()
    blocks, decoder = blocks_of(scenario), tt.build_decoder(scenario, "joint", **QUICK)
    log_odds = torch.arange(64.0, **DOUBLE).cos().view(2, 2, 16)
    estimate = decoder(blocks.received, blocks.codebook, log_odds, trace=True)
    yield from fields("joint", estimate, *MEMBERS, "posterior", "channels", "effective")
    yield "log_posterior", estimate.log_posterior.exp().sum(-2)
    yield "layers", torch.stack([layer.type for layer in estimate.layers])
    yield "expected_tv", estimate.expected_tv()
    yield "interval", torch.stack(estimate.credible_interval(0.8))
    yield "numpy", decoder(blocks.received.numpy(), blocks.codebook.matrix.numpy()).type
    for record in (blocks, estimate, decoder.prior()):
        assert record.replace().detach().to("cpu") == record.replace()
    assert estimate.to(torch.float32).channels.dtype == torch.complex64
    assert callable(decoder.compile)
    for name, keys in {"fresh": {}, "fixed": {"codebook": blocks.codebook.matrix[0]}}.items():
        scores = tt.evaluate(decoder, scenario, trials=4, seed=2, **keys)
        assert isinstance(scores, tt.Evaluation)
        yield f"{name}.tv", scores.tv
        yield f"{name}.mean", [scores.tv_mean, scores.tv_stderr, scores.summary["missed_mean"]]
        yield f"{name}.rows", [[row["trial"], row["false"]] for row in scores.trials]


def own_layers():
    scenario = small()
    steps = (own.Smoothed, own.Cautious, own.Relaxed, own.Damped, own.Rewritten, own.Wrapped)
    for layer in steps:
        for name in ("centralized", "distributed", "learned"):
            decoder = tt.build_decoder(scenario, name, layer=layer, **QUICK)
            assert isinstance(decoder.network.layers[0], layer)
            yield from decoded(f"{layer.__name__}.{name}", decoder)
    listed = {
        "layers": {"layer": [None, functools.partial(own.Smoothed, start=0.6), own.Damped]},
        "denoisers": {"denoiser": [own.Wiener(), None, Shrinker]},
        "both": {"layer": [own.Relaxed, own.Cautious, None], "denoiser": Shrinker()},
        "shared": {"layer": own.Cautious, "trainable": SCALARS, "share_layers": True},
    }
    for name, keys in listed.items():
        yield from decoded(name, tt.build_decoder(scenario, **QUICK | keys))


def own_decoders():
    scenario = small()
    modules = {
        "scores": own.Matched,
        "verdict": own.Matched(scenario, 3, verdict=True),
        "estimate": own.Delegating,
    }
    for name, module in modules.items():
        decoder = tt.build_decoder(scenario, module=module, **DOUBLE)
        yield from decoded(name, decoder)
        yield f"{name}.loss", tt.loss(decoder, blocks_of(scenario))
        yield f"{name}.tv", tt.evaluate(decoder, trials=3).tv
    yield "bare.tv", tt.evaluate(own.Delegating(scenario), scenario, trials=3).tv


def networks_by_hand():
    scenario = small()
    blocks, antennas, sites = blocks_of(scenario), scenario.antennas, scenario.site_count
    parts = {
        "popularity": own.fill(tt.nn.Popularity(scenario)),
        "multiplicity": own.fill(tt.nn.MultiplicityLaw(scenario)),
        "density": own.fill(tt.nn.PositionDensity(scenario)),
    }
    yield from fields("parts", tt.nn.Prior(scenario, 30, **parts | DOUBLE)(), "gains", "log_prior")
    atoms = tt.nn.Prior(scenario, 30, law="poisson", fine_samples=64, **DOUBLE)()
    assert isinstance(atoms, tt.Atoms)
    assert (tt.Atoms, tt.Denoised) == (tt.nn.Atoms, tt.nn.Denoised)
    yield from fields("atoms", atoms, "gains", "log_weights", "log_prior")
    yield "tilted", atoms.tilted(torch.arange(64.0, **DOUBLE).cos().view(2, 2, 16)).log_prior

    def layer(denoiser=None, kind=tt.nn.AMPLayer):
        denoiser = denoiser or tt.nn.PosteriorMeanDenoiser()
        return own.fill(kind(denoiser, antennas, 1e-20, SCALARS, 3)).double()

    automatic = tt.nn.AutogradDenoiser(Shrinker(), onsager="diagonal")
    networks = {
        "listed": tt.nn.UnrolledAMP([layer(automatic), layer(kind=own.Rewritten), layer()]),
        "groups": tt.nn.UnrolledAMP(layer(tt.PosteriorMeanDenoiser("none")), 3, group_size=4),
        "stopped": tt.nn.UnrolledAMP(layer(kind=own.Cautious), 8, tolerance=0.1, recompute=True),
        "shared": tt.nn.UnrolledAMP(tt.nn.AMPLayer(tt.nn.PosteriorMeanDenoiser(), antennas), 3),
    }
    members = ("channels", "residual", "effective", "noise", "posterior")
    for name, network in networks.items():
        state = network(blocks.received, blocks.codebook.matrix, atoms)
        yield from fields(name, state, *members)
    following = layer()(state, blocks.received, blocks.codebook, atoms.grouped(sites), 1)
    yield from fields("one_layer", following, *members)

    rows = state.effective.unflatten(1, (2, -1))
    denoised = tt.nn.PosteriorMeanDenoiser(onsager="full")(rows, state.noise, atoms)
    yield from fields("denoised", denoised, "mean", "jacobian", "posterior")
    assert tt.onsager_error(own.Wiener(), rows, state.noise, None) < 1e-12

    observation = tt.nn.Observation.of(state, scenario.zone_count)
    yield from fields("observation", observation, "energies", "noise")
    likelihood, classes = tt.nn.AtomLikelihood(antennas), atoms.log_prior.shape[-1]
    perceptron = own.fill(tt.nn.ZonePerceptron(2, 2 * sites + 1, classes, width=8, depth=2))
    neural = tt.nn.NeuralLikelihood(2, sites, antennas, classes - 1, perceptron).double()
    yield "neural", neural(observation).sum(-2)
    scorers = {
        "refined": tt.nn.RefinedLikelihood(antennas, 5),
        "product": tt.nn.ProductFusion(likelihood, 4),
        "energies": tt.nn.EnergyFusion(neural),
        "quantised": tt.nn.EnergyFusion(likelihood, tt.nn.Quantiser(4, antennas, 1.0)),
        "atoms": likelihood,
    }
    for name, scorer in scorers.items():
        scores = scorer(observation, atoms)
        yield f"likelihood.{name}", (scores - scores[..., :1]).sum(-2)
    decisions = (tt.nn.MAPDecision(), tt.nn.LeastTVDecision(), tt.nn.JointDecision([5, 5], [3, 3]))
    for decision in decisions:
        verdict = decision(scores, atoms.log_prior)
        yield f"{type(decision).__name__}.counts", verdict.multiplicities
        yield f"{type(decision).__name__}.posterior", verdict.log_posterior.exp().sum(-2)
    for record in (denoised, state, observation, verdict):
        assert record.replace().detach().to("cpu") == record

    built = tt.build_decoder(scenario, "distributed", **QUICK)
    atoms = built.prior()
    state = built.network(blocks.received, blocks.codebook, atoms)
    scores = built.fusion(tt.nn.Observation.of(state, 2), atoms)
    yield "built", built.decision(scores, atoms.log_prior).log_posterior.exp().sum(-2)
    for power in ("each", "mean"):
        yield f"codebook.{power}", tt.nn.LearnedCodebook(blocks.codebook.matrix[0], power)()[0]


def losses():
    scenario = small("hotspots")
    blocks, log_odds = blocks_of(scenario), torch.arange(64.0, **DOUBLE).cos().view(2, 2, 16)
    decoder = tt.build_decoder(scenario, "learned", layer=own.Smoothed, density=Slope, **QUICK)
    ways = {"layers": {}, "prior": {"through_layers": False}, "odds": {"log_odds": log_odds}}
    for name, keys in ways.items():
        decoder.zero_grad()
        (loss := tt.loss(decoder, blocks, **keys)).backward()
        yield name, loss
        # Sorted, since the order of the parameters is no promise.
        sizes = [float(p.grad.norm()) for p in decoder.parameters() if p.grad is not None]
        yield f"{name}.gradients", sorted(sizes)
    yield "joint", tt.loss(tt.build_decoder(scenario, "joint", **QUICK), blocks)
    codebook = tt.nn.LearnedCodebook(blocks.codebook.matrix[0])
    tt.loss(decoder, blocks_of(scenario, codebook=codebook())).backward()
    yield "codebook", [float(weight.grad.norm()) for weight in codebook.parameters()]


def neural_fits():
    scenario = small("shadowed")
    blocks = blocks_of(scenario, range(6))
    decoder = tt.build_decoder(scenario, "neural", classifier=own.Shared, **NEURAL)
    assert isinstance(decoder.likelihood, tt.nn.NeuralLikelihood)
    yield from decoded("fitted", decoder)
    yield "loss", tt.loss(decoder, blocks)
    for name, truth in {"labelled": blocks.multiplicities, "unlabelled": None}.items():
        learner = tt.load_decoder(RELEASE / "neural.ckpt", classifier=own.Shared, **DOUBLE)
        signals = blocks.received, blocks.codebook
        rounds = tt.learn_likelihood(learner, *signals, truth, rounds=1, progress=False)
        yield f"{name}.rounds", [[row["epoch"], row["val_loss"]] for row in rounds]
        yield from decoded(name, learner)


def weighted_modules():
    """Modules with fresh weights, by the names under which the release stored trained ones."""
    scenario = small("hotspots")
    sizes = (2, scenario.site_count, scenario.antennas, 3)
    parts = {"popularity": tt.nn.Popularity(scenario), "density": Slope(scenario)}
    unfitted = NEURAL | {"classifier": own.Shared, "fit_steps": 0}
    return {
        "learned": tt.build_decoder(scenario, "learned", **QUICK),
        "layer": tt.build_decoder(scenario, layer=[own.Smoothed, None, own.Cautious], **QUICK),
        "own": tt.build_decoder(scenario, module=own.Matched, **DOUBLE),
        "neural": tt.build_decoder(small("shadowed"), "neural", **unfitted),
        "likelihood": tt.nn.NeuralLikelihood(*sizes, own.Shared(2, 2 * sizes[1] + 1, 4)).double(),
        "prior": tt.nn.Prior(scenario, 30, **parts | DOUBLE),
    }


def state_dicts():
    modules = weighted_modules()
    stored = torch.load(RELEASE / "state_dicts.pt", weights_only=True)
    for name, module in modules.items():
        module.load_state_dict(stored[name])
        if isinstance(module, tt.Decoder):
            yield from decoded(name, module)
    yield from fields("prior", modules["prior"](), "gains", "log_weights", "log_prior")
    energies = torch.arange(1.0, 1 + 64 * small().site_count, **DOUBLE).view(2, 2, 16, -1) / 500
    yield "likelihood", modules["likelihood"](tt.nn.Observation(energies, energies[:, 0, 0])).sum(2)


def checkpoints():
    layers, other = [own.Smoothed, None, own.Cautious], small("hotspots", blocklength=96)
    loads = {
        "learned": ("learned.ckpt", {}),
        "keys": ("learned.ckpt", {"onsager": "diagonal", "kernels": "plain"}),
        "scenario": ("learned.ckpt", {"scenario": other}),
        "joint": ("learned.ckpt", {"name": "joint", "iterations": 3, "fine_samples": 64}),
        "distributed": ("learned.ckpt", {"name": "distributed", "iterations": 2, "samples": 30}),
        "layer": ("layer.ckpt", {"layer": layers}),
        "own": ("own.ckpt", {"module": own.Matched}),
        "instance": ("own.ckpt", {"module": own.Matched(small())}),
        "neural": ("neural.ckpt", {"classifier": own.Shared}),
        "perceptron": ("outputs/evaluate-b7916836/fitted.ckpt", {}),
        "rounds": ("rounds/last.ckpt", {"classifier": own.Shared}),
        "trained": ("gradients/last.ckpt", {"layer": own.Smoothed}),
    }
    for name, (file, keys) in loads.items():
        decoder = tt.load_decoder(RELEASE / file, **keys | DOUBLE)
        assert any(p.requires_grad for p in decoder.parameters()) == (name == "instance")
        yield from decoded(name, decoder)
        tt.save_decoder(decoder, "again.ckpt")
        code = {key: keys[key] for key in keys.keys() & {"layer", "module", "classifier"}}
        yield from decoded(f"{name}.again", tt.load_decoder("again.ckpt", **code | DOUBLE))


SECTIONS = (
    *(system, estimates, own_layers, own_decoders, networks_by_hand),
    *(losses, neural_fits, state_dicts, checkpoints),
)


def numbers(section):
    """Writes a checkpoint into the working folder."""
    tensors = {name: torch.as_tensor(value).detach().resolve_conj() for name, value in section()}
    return {f"{section.__name__}.{name}": value.numpy() for name, value in tensors.items()}
