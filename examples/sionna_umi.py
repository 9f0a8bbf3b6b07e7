"""Decodes 5G slots whose multipath comes from Sionna's TR 38.901 UMi model."""

import matplotlib.pyplot as plt
import torch
from sionna.phy import channel, config
from torch.nn.functional import pad

import tumatorch as tt


def through_umi(scenario, block):
    """What the APs hear of one block's users before the noise, ``(1, N, F)``."""
    users, sites = block.positions.flatten(1, 2), scenario.site_positions[None, :, :2].float()
    places = pad(users, (0, 1), value=1.5), pad(sites, (0, 1), value=10.0)  # UMi's heights.
    element = ("single", "V", "omni", carrier := 1e9 * scenario.carrier_ghz)
    arrays = [channel.tr38901.AntennaArray(1, size, *element) for size in (1, scenario.antennas)]
    small_scale = {"enable_pathloss": False, "enable_shadow_fading": False}
    umi = channel.tr38901.UMi(carrier, "low", *arrays, "uplink", **small_scale)
    still, unturned = map(torch.zeros_like, places)
    umi.set_topology(*places, still, unturned, still, in_state=still[..., 0].bool())
    paths, delays = umi(num_time_samples=1, sampling_frequency=1.0)

    late, drift = 2 * torch.rand(2, users.shape[1], 1) - 1  # Each user's own errors.
    delays += torch.cdist(*places).mT[..., None] / 3e8 + 1e-9 * scenario.timing_error_ns * late
    width, spacing = scenario.subcarriers, 1e3 * scenario.subcarrier_spacing_khz
    links = channel.cir_to_ofdm_channel(spacing * (torch.arange(width) - width / 2), paths, delays)
    columns = block.messages[0] + scenario.messages * torch.arange(scenario.zone_count)[:, None]
    sent = block.codebook.matrix[0].T[columns.flatten()].unflatten(1, (-1, width))
    seconds = torch.arange(sent.shape[1]) * (15 / 14) / spacing  # A symbol has a prefix.
    sent *= torch.exp(2j * torch.pi * scenario.carrier_error_hz * drift * seconds)[..., None]
    amplitudes = (scenario.codeword_energy * scenario.gains(users[0])).sqrt().to(sent)
    heard = torch.einsum("kb,baks,kts->tsba", amplitudes, links[0, :, :, :, 0, 0], sent)
    return heard.reshape(block.received.shape)


def main(scenario, slots=20, snrs=(-30, -20, -10, 0)):
    config.device, config.seed = "cpu", 0  # This seeds torch too.
    blocks = tt.simulate(scenario, slots)  # For its users and codebooks, and not its signal.
    signal = torch.cat([through_umi(scenario, block) for block in blocks])
    noise, tv = torch.randn_like(signal), torch.zeros(2, len(snrs), slots)
    for row, tile in enumerate(["auto", "none"]):
        for point, snr in enumerate(snrs):
            world = scenario.replace(snr_db=snr)
            decoder = tt.build_decoder(world, "joint", tile=tile)
            found = decoder(signal + world.noise_variance**0.5 * noise, blocks.codebook)
            tv[row, point] = tt.total_variation(blocks.type, found.type)
            flagged = (found.mismatched | found.contradicted | found.diverged).sum()
            mean, error = tv[row, point].mean(), tv[row, point].std() / slots**0.5
            print(f"tile={tile}, {snr} dB: TV {mean:.4f} ± {error:.4f}, {flagged} flagged")
        errors = tv[row].std(1) / slots**0.5
        plt.errorbar(snrs, tv[row].mean(1), errors, marker="o", capsize=3, label=f"tile={tile}")
    for snr, gain in zip(snrs, tv[1] - tv[0], strict=True):
        print(f"{snr} dB: tiles gain {gain.mean():.4f} ± {gain.std() / slots**0.5:.4f}, paired")
    plt.gca().set(xlabel="SNR (dB)", ylabel="TV distance", xticks=snrs, ylim=0)
    plt.legend().figure.savefig("sionna_umi.png", dpi=150)


if __name__ == "__main__":
    main(tt.Scenario.named("nr_slot"))
