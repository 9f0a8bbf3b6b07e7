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


class Attenuator(nn.Module):
    """A front end that undoes a gain."""

    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor))

    def forward(self, measurement):
        flagged = (self.factor != 1).expand(len(measurement.received))
        finding = tt.Finding("attenuated", flagged, "The signal was attenuated.")
        return measurement.replace(received=measurement.received / self.factor).with_findings(
            finding
        )


class Loud(nn.Module):
    """A check."""

    def __init__(self, trial_power=1.0):
        super().__init__()
        self.limit = trial_power

    def forward(self, measurement, estimate):
        powers = measurement.received.abs().square().mean((1, 2))
        return tt.Finding("loud", powers > self.limit, "A block is too loud.")


class Sometimes(nn.Module):
    """A front end that reports only when it has found something."""

    def __init__(self, limit):
        super().__init__()
        self.check = Loud(limit)

    def forward(self, measurement):
        finding = self.check(measurement, None).replace(name="sometimes")
        return measurement.with_findings(finding) if finding.flagged.any() else measurement
