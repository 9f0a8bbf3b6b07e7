"""Optimisers, schedulers and clipping by ``_target_``, and what a training says of itself."""

from pathlib import Path

import pytest
import torch
from support import QUICK, table

from tumatorch.training import optimisers

STEPS = ["trainer.blocks_per_epoch=4", "trainer.validation_blocks=2", "device=cpu"]
TRAIN = ["train", *QUICK, *STEPS]
SGD = "trainer.optimizer._target_=torch.optim.SGD"
SCHEDULER = "trainer.scheduler._target_=torch.optim.lr_scheduler."
LBFGS = [
    "trainer.optimizer={_target_:torch.optim.LBFGS,max_iter:3,line_search_fn:strong_wolfe}",
    "trainer.clipping=null",
]
BY_VALUE = "trainer.clipping={_target_:torch.nn.utils.clip_grad_value_,clip_value:1e-4}"
WARM_UP = """
optimizer: {_target_: torch.optim.AdamW, lr: 0.1}
scheduler:
  _target_: torch.optim.lr_scheduler.SequentialLR
  milestones: [2]
  schedulers:
    - {_target_: torch.optim.lr_scheduler.LinearLR, _partial_: true, total_iters: 2}
    - {_target_: torch.optim.lr_scheduler.ExponentialLR, _partial_: true, gamma: 0.5}
scheduler_interval: step
"""


def last(folder):
    return torch.load(f"{folder}/last.ckpt", weights_only=True)


def weights(folder):
    return last(folder)["tumatorch"]["weights"]


def moves(folder):
    """How far the prior's weights, which start at zero, have gone."""
    names = ("prior.parts.popularity.", "prior.parts.density.")
    return torch.cat([v.flatten() for k, v in weights(folder).items() if k.startswith(names)])


def rate(folder):
    return last(folder)["optimizer_states"][0]["param_groups"][0]["lr"]


def test_the_defaults_are_adam_an_exponential_decay_and_norm_one(cli):
    Path("named.yaml").write_text(
        "optimizer: {_target_: torch.optim.Adam}\n"
        "scheduler: {_target_: torch.optim.lr_scheduler.ExponentialLR, gamma: 0.75}\n"
        "clipping: {_target_: torch.nn.utils.clip_grad_norm_, max_norm: 1}\n"
    )
    cli(*TRAIN, "trainer.max_epochs=2", "out=default")
    cli(*TRAIN, "trainer=named.yaml", "trainer.max_epochs=2", "out=named")
    assert torch.equal(moves("named"), moves("default"))
    assert rate("named") == pytest.approx(0.05 * 0.75**2)


def test_one_step_of_sgd_is_the_rate_times_the_clipped_gradient(cli):
    words = [*TRAIN, SGD, "trainer.batch_size=4", "trainer.max_epochs=1"]
    cli(*words, "trainer.clipping=null", "out=free")
    cli(*words, "trainer.clipping=0.01", "out=norm")
    cli(*words, BY_VALUE, "out=value")
    free = moves("free")
    torch.testing.assert_close(moves("norm"), 0.05 * 0.01 * free / free.norm(), atol=1e-8, rtol=0)
    torch.testing.assert_close(moves("value"), free.clamp(-5e-6, 5e-6), atol=1e-10, rtol=0)
    assert "trainer.clipping was 0.01" in cli(*words, "out=norm", fails=True)
    other = [*words, "trainer.clipping=0.01", "trainer.optimizer.momentum=0.9", "out=norm"]
    assert "trainer.optimizer.momentum was null" in cli(*other, fails=True)


# No loss falls by this threshold, so every epoch but the first halves the rate.
PLATEAU = ["factor=0.5", "patience=0", "threshold=1e6", "threshold_mode=abs"]
SPECIAL = {
    "lbfgs": (LBFGS, 0.05 * 0.75**3),
    "plateau": (
        [SCHEDULER + "ReduceLROnPlateau", *(f"trainer.scheduler.{key}" for key in PLATEAU)],
        0.05 / 4,
    ),
    "cyclic": (
        [SCHEDULER + "CyclicLR"]
        + [f"trainer.scheduler.{key}" for key in ("base_lr=0", "max_lr=0.1", "step_size_up=10")],
        0.06,
    ),
    "warm_up": (["trainer=warm_up.yaml"], 0.1 / 2**4),
}


@pytest.mark.integration
@pytest.mark.parametrize("name", SPECIAL)
def test_those_with_special_needs_reach_their_rate_and_resume_exactly(cli, name):
    Path("warm_up.yaml").write_text(WARM_UP)
    words, expected = SPECIAL[name]
    cli(*TRAIN, *words, "trainer.max_epochs=3", "out=whole")
    for epochs in (2, 3):
        cli(*TRAIN, *words, f"trainer.max_epochs={epochs}", "out=parts")
    assert rate("whole") == rate("parts") == pytest.approx(expected)
    assert table("parts/metrics.csv") == table("whole/metrics.csv")
    assert moves("whole").any()


@pytest.mark.integration
def test_a_cycle_spans_the_training_and_cannot_be_stretched_afterwards(cli):
    words = [*TRAIN, SCHEDULER + "OneCycleLR", "trainer.scheduler.max_lr=0.1", "out=run"]
    cli(*words, "trainer.max_epochs=2", "trainer.max_minutes=0")
    cli(*words, "trainer.max_epochs=2")
    (schedule,) = last("run")["lr_schedulers"]
    assert schedule["total_steps"] == schedule["last_epoch"] == 4
    assert "ends after 4 steps" in cli(*words, "trainer.max_epochs=3", fails=True)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["trainer.optimizer=adamw"], "trainer.optimizer._target_=torch.optim.AdamW"),
        ([SGD, "trainer.optimizer.momentun=1"], "momentun"),
        ([SGD, "trainer.optimizer.momentum=-1"], "Invalid momentum"),
        (["trainer.optimizer._target_=torch.nn.Identity"], "of a torch Optimizer"),
        (LBFGS[:1], "trainer.clipping=null"),
        ([SCHEDULER + "StepLR"], "step_size"),
        ([SCHEDULER + "LinearLR", "trainer.decay=0.5"], "the place of trainer.decay"),
        ([SCHEDULER + "ReduceLROnPlateau", "trainer.scheduler_interval=step"], "each epoch's"),
        (
            [
                SCHEDULER + "OneCycleLR",
                "trainer.scheduler.max_lr=1",
                "trainer.scheduler.total_steps=4",
            ],
            "asks for 10",
        ),
        (["trainer.clipping=-1"], "trainer.clipping is -1"),
        (["trainer.clipping._target_=torch.nn.utils.clip_grad_value_"], "clip_value"),
        (["decoder=neural", SGD], "trainer.optimizer does not apply"),
    ],
)
def test_a_mistake_is_named_before_the_folder_is_claimed(cli, words, said):
    assert said in cli(*TRAIN, *words, "out=run", fails=True)
    assert not Path("run/run.json").exists()


def test_a_complex_gradient_is_clipped_as_its_two_parts():
    weight = torch.nn.Parameter(torch.zeros(1, dtype=torch.complex64))
    weight.grad = torch.tensor([3 - 4j])
    optimisers.clip(2.5, [weight])
    assert weight.grad.item() == pytest.approx(1.5 - 2j)
    optimisers.clip(lambda parameters: torch.nn.utils.clip_grad_value_(parameters, 1.75), [weight])
    assert weight.grad.item() == pytest.approx(1.5 - 1.75j)


@pytest.mark.integration
def test_a_line_search_in_two_processes_equals_one_with_twice_the_batch(cli):
    words = [*TRAIN, *LBFGS, "trainer.max_epochs=1", "precision=64"]
    cli(*words, "trainer.devices=2", "out=two")
    cli(*words, "trainer.batch_size=4", "out=one")
    torch.testing.assert_close(weights("two"), weights("one"), atol=1e-6, rtol=0)


@pytest.mark.parametrize("decoder", [[], ["decoder=neural", "decoder.fit_steps=8"]])
def test_running_out_of_minutes_is_said_with_how_to_go_on(cli, decoder):
    words = [*TRAIN, *decoder, "trainer.max_epochs=2", "trainer.max_minutes=0", "out=run"]
    printed = cli(*words)
    assert "after epoch 1 of 2" in printed
    assert "trainer.max_minutes=0. Repeat the command" in printed
    assert "max_minutes" not in cli(*words)
    assert len(table("run/metrics.csv")) == 3


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["decoder.trainable=[damping]"], "the layers"),
        (["decoder.trainable=[density]", "trainer.through_layers=true"], "the prior"),
        (
            ["trainer.learn_codebook=true"],
            "the codebook, the layers and the prior",
        ),
    ],
)
def test_the_closing_line_names_only_what_was_trained(cli, words, said):
    one_step = ["trainer.max_epochs=1", "trainer.blocks_per_epoch=2"]
    assert f"Trained {said} on the truth" in cli(*TRAIN, *one_step, *words)
