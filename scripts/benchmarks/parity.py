"""The static route in float32 on the device, against the plain route in float64 on the CPU."""

from typing import Any

import torch

import tumatorch as tt
from benchmarks.common import TOKEN_FIT, Options, Settings, label, print_head, print_row

TOLERANCES = (1e-4, 1e-3)
# Float64 is slow, so most rows are smaller than the paper's system.
_SMALLER = {"blocklength": 512, "messages": 64}
# Decoder, its settings, and the scenario. A quantiser would turn rounding into whole steps.
CASES: list[tuple[str, Settings, Settings]] = [
    ("centralized", {}, {"snr_db": -30}),
    ("centralized", {}, {"snr_db": 10, **_SMALLER}),
    ("learned", {"counts": "estimated"}, {"snr_db": -20, **_SMALLER}),
    ("distributed", {"samples": 200}, {"snr_db": -20, **_SMALLER}),
    ("joint", {}, {"snr_db": -20, **_SMALLER}),
    ("distributed_joint", {"bits": None}, {"snr_db": -20, **_SMALLER}),
    ("neural", TOKEN_FIT, {"snr_db": -20, **_SMALLER}),
    ("amp_da", {}, {"snr_db": -20, **_SMALLER}),
]


def compare(
    scenario: tt.Scenario, name: str, settings: Settings, device: torch.device
) -> tuple[list[float], bool]:
    """The errors in the channels and the posterior of one block, and whether they will do."""
    exact = tt.build_decoder(scenario, name, dtype=torch.float64, progress=False, **settings)
    blocks = tt.simulate(scenario, uplink=exact.uplink, device=device)
    wide = blocks.to("cpu").to(torch.float64)
    truth = exact(wide.received, wide.codebook)

    def errors(kernels: str, on: torch.device | str) -> list[float]:
        unfitted = settings | {"fit_steps": 0} if name == "neural" else settings
        decoder = tt.build_decoder(scenario, name, kernels=kernels, **unfitted)
        decoder.load_state_dict(exact.state_dict())
        given = blocks.to(on)
        found = decoder.to(on)(given.received, given.codebook).to("cpu")
        return [
            float((found.channels - truth.channels).norm() / truth.channels.norm()),
            float((found.posterior - truth.posterior).abs().max()),
        ]

    def within(limits: Any) -> bool:
        return all(error <= limit for error, limit in zip(ours, limits, strict=True))

    ours = errors("static", device)
    if within(TOLERANCES):
        return ours, True
    return ours, within(map(max, TOLERANCES, [3 * error for error in errors("plain", "cpu")]))


def report(options: Options) -> str | None:
    print_head(f"static route on {options.device}", "N", "M", "dB", "channels", "posterior", "")
    failed = []
    for name, settings, keys in CASES:
        scenario = tt.Scenario(**keys)
        errors, agrees = compare(scenario, name, settings, options.device)
        sizes = scenario.blocklength, scenario.messages, f"{scenario.snr_db:g}"
        shown = (f"{error:.1e}" for error in errors)
        print_row(label(name, settings), *sizes, *shown, "agrees" if agrees else "DIFFERS")
        failed += [] if agrees else [name]
    print(
        "\nErrors from float64 on the CPU must stay within 1e-4 in the channels (relative "
        "Frobenius norm) and 1e-3 in the posterior, or within three times plain float32's."
    )
    return f"No parity with the CPU for: {', '.join(failed)}." if failed else None
