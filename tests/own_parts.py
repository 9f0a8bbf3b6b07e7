"""What a user would write."""

from pathlib import Path

import lightning
import torch
from torch import nn

import tumatorch as tt


class Relaxed(tt.nn.AMPLayer):
    def __init__(self, *arguments, start=1.0):
        super().__init__(*arguments)
        self.weight = nn.Parameter(torch.tensor(start))

    def onsager(self, residual, jacobian, index):
        return self.weight * super().onsager(residual, jacobian, index)


class Matched(nn.Module):
    """Scores each codeword's energy after a matched filter."""

    def __init__(self, scenario, levels=4, verdict=False):
        super().__init__()
        assert not scenario.spots
        self.zones, self.verdict, self.head = scenario.zone_count, verdict, nn.Linear(1, levels)

    def forward(self, received, codebook):
        energies = codebook.correlate(received).abs().square().sum(-1, keepdim=True)
        scores = self.head(energies.log().unflatten(1, (self.zones, -1)))
        return tt.nn.Verdict(scores.argmax(-1), scores.log_softmax(-1)) if self.verdict else scores


def scaled_loss(decoder, blocks, factor=1.0):
    return factor * tt.loss(decoder, blocks)


def snr_noting_loss(decoder, blocks):
    with Path("snrs.txt").open("a") as file:
        print(decoder.scenario.snr_db, float(blocks.received.abs().square().mean()), file=file)
    return tt.loss(decoder, blocks)


class Cramped:
    def __init__(self, room):
        self.room = room

    def __call__(self, decoder, blocks):
        if len(blocks.received) > self.room:
            raise torch.OutOfMemoryError
        return tt.loss(decoder, blocks)


class Note(lightning.Callback):
    def __init__(self, path):
        self.path = path

    def on_train_epoch_end(self, trainer, module):
        Path(self.path).write_text(str(float(trainer.callback_metrics["val_loss"])))
