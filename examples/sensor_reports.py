"""Thirty sensors send 12-byte reports at once, and the receiver counts each distinct report."""

import struct

import numpy as np
import torch

import tumatorch as tt

REPORT = struct.Struct(">6sHf")  # A kind, a district and a reading: 12 bytes.
scenario = tt.Scenario(
    rows=1, cols=1, margin=0, payload_bits=96, users=30, active_messages=20, snr_db=-10
)
generator = torch.Generator().manual_seed(0)

# The sensors of a district measure the same temperature, so they send the same report.
districts = [*range(20), *range(7), *range(3)]
reports = [REPORT.pack(b"TEMP-C", district, 18 + district / 4) for district in districts]
payloads = np.unpackbits(np.array([list(report) for report in reports], np.uint8), axis=1)
positions = 100 * torch.rand(len(reports), 2, generator=generator) - 50
blocks = tt.transmit(scenario, positions, payloads, generator=generator)

estimate = tt.build_decoder(scenario, "payload")(blocks.received, tt.PayloadCode(scenario))
for bits, count in zip(estimate.payloads[0], estimate.counts[0].tolist(), strict=True):
    if count:
        kind, district, reading = REPORT.unpack(np.packbits(bits.numpy()).tobytes())
        print(f"{count} x {kind.decode()} in district {district}: {reading}")
print(f"About {estimate.undecoded.item():.0f} more sensors were heard and not decoded.")
