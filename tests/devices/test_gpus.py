"""What a machine with GPUs would meet, on mocks."""

import os
import warnings

import pytest
import torch
from omegaconf import OmegaConf
from support import QUICK, arrays, small, table

import tumatorch as tt
from tumatorch._precision import full_precision
from tumatorch.cli import commands, sharing
from tumatorch.devices import resolve_device
from tumatorch.nn.parts import PositionDensity
from tumatorch.system.simulator import Simulator

TOO_OLD = "CUDA initialization: The NVIDIA driver on your system is too old (found 11040). Please"


def mock_cuda(monkeypatch, *, listed, usable, complaint=None):
    def is_available():
        if complaint:
            warnings.warn(complaint, stacklevel=1)
        return usable

    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: listed)


@pytest.mark.parametrize(("listed", "complaint"), [(0, TOO_OLD), (1, None)])
def test_an_old_driver_is_named(monkeypatch, listed, complaint):
    mock_cuda(monkeypatch, listed=listed, usable=False, complaint=complaint)
    with pytest.warns(tt.TumaWarning, match=r"on the CPU.*CUDA 13\.0.*too old"):
        assert resolve_device("auto").type == "cpu"
    with pytest.raises(tt.ResourceError, match="too old"):
        resolve_device("cuda")


def test_a_cuda_build_with_no_gpu_takes_the_cpu_quietly(monkeypatch):
    mock_cuda(monkeypatch, listed=0, usable=False)
    assert resolve_device("auto").type == "cpu"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["seed=0,1,2"], ["cuda:0", "cuda:1", "cuda:0"]),
        (["seed=0,1", "device=cuda:1"], ["cuda:1", "cuda:1"]),
        (["seed=0,1", "trainer.devices=2"], ["auto", "auto"]),
        (
            ["seed=range(0,99)", "device=cuda", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2"],
            ["cuda:0", "cuda:1"],
        ),
    ],
)
def test_a_sweeps_jobs_spread_over_the_gpus(cli, monkeypatch, words, expected):
    devices = []

    def record(job):
        devices.append(job.config["device"])
        raise tt.ResourceError("Only a mock.")

    mock_cuda(monkeypatch, listed=2, usable=True)
    monkeypatch.setitem(commands.COMMANDS, "evaluate", record)
    cli("evaluate", "-m", *words, "hydra/launcher=joblib", "hydra.launcher.n_jobs=1", fails=True)
    assert devices == expected


def launched(device):
    return OmegaConf.create({"device": device, "threads": None, "trainer": {"devices": 1}})


def test_a_job_takes_the_gpu_that_is_free(monkeypatch, tmp_path):
    mock_cuda(monkeypatch, listed=2, usable=True)
    share = sharing.Share(seats=tmp_path)
    first, second, third, later = (launched("auto") for _ in range(4))
    with share.taken(first, 0), share.taken(second, 2), share.taken(third, 4):
        assert (first.device, second.device, third.device) == ("cuda:0", "cuda:1", "cuda:0")
    with share.taken(later, 2):
        assert later.device == "cuda:0"


@pytest.mark.parametrize(("variable", "value"), [("JOB_GPUS", "0"), ("GPUS_ON_NODE", "1")])
def test_a_granted_gpu_that_torch_cannot_use_is_named(monkeypatch, variable, value):
    mock_cuda(monkeypatch, listed=0, usable=False)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setenv(f"SLURM_{variable}", value)
    with pytest.warns(tt.TumaWarning, match="on the CPU.*granted.*built without CUDA"):
        assert resolve_device("auto").type == "cpu"


@pytest.mark.parametrize(("launcher", "seen"), [("LocalLauncher", "2,3"), ("SlurmLauncher", "")])
def test_local_jobs_see_the_gpus_that_submitit_hides(monkeypatch, launcher, seen):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    with sharing.shared(OmegaConf.create({"_target_": launcher}), 1) as share:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
        with share.taken(launched("cpu"), 0):
            assert os.environ["CUDA_VISIBLE_DEVICES"] == seen


def run_out_above(monkeypatch, most, owner=Simulator, name="__call__"):
    method = getattr(owner, name)

    def limited(self, trials, *rest, **named):
        if len(trials) > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return method(self, trials, *rest, **named)

    monkeypatch.setattr(owner, name, limited)


@pytest.mark.integration
def test_commands_halve_a_batch_that_runs_out_of_memory(cli, monkeypatch):
    def run_all(out):
        words = [*QUICK, "trials=5", "batch_size=5"]
        return [
            cli("simulate", *words, f"out={out}/blocks"),
            cli("decode", *words, "input=whole/blocks/capture.npz", f"out={out}/decoded"),
            cli("evaluate", *words, f"out={out}/run"),
        ]

    run_all("whole")
    run_out_above(monkeypatch, 2)
    run_out_above(monkeypatch, 2, tt.MultisourceDecoder, "forward")
    assert all("taken 2 at a time" in printed for printed in run_all("halved"))
    for file, name in (("blocks/capture.npz", "received"), ("decoded/estimate.npz", "type")):
        torch.testing.assert_close(
            *(arrays(f"{out}/{file}")[name] for out in ("whole", "halved")), rtol=0, atol=1e-7
        )
    whole, halved = (table(f"{out}/run/trials.csv") for out in ("whole", "halved"))
    assert [(row["trial"], row["tv"]) for row in halved] == [(r["trial"], r["tv"]) for r in whole]


def test_evaluate_halves_down_to_one_trial_and_then_says_what_to_lower(monkeypatch):
    decoder = tt.build_decoder(small(), samples=20, iterations=2)
    whole = tt.evaluate(decoder, trials=3)
    run_out_above(monkeypatch, 1)
    with pytest.warns(tt.TumaWarning, match="Memory ran out"):
        assert torch.equal(tt.evaluate(decoder, trials=3).tv, whole.tv)
    run_out_above(monkeypatch, 0)
    with pytest.raises(tt.ResourceError, match=r"One trial.*scenario\.antennas"):
        tt.evaluate(decoder, trials=1)


def switches():
    """Torch's TF32 settings, old then new. One that raises for being mixed is None."""
    backends, values = torch.backends, []
    for owner in (backends.cuda.matmul, backends.cudnn):
        try:
            values.append(owner.allow_tf32)
        except RuntimeError:
            values.append(None)
    new = (backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn)
    return values + [switch.fp32_precision for switch in new]


@pytest.fixture
def default_switches():
    yield
    torch.set_float32_matmul_precision("highest")
    for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        owner.fp32_precision = "none"


@pytest.mark.usefixtures("default_switches")
@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
@pytest.mark.parametrize(
    ("owner", "key", "value"),
    [
        (torch.backends.cudnn, "allow_tf32", True),
        (torch.backends.cuda.matmul, "allow_tf32", True),
        (torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        (torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_tf32_is_off_inside_by_both_kinds_of_switch_and_is_restored(owner, key, value):
    setattr(owner, key, value)
    before = switches()
    with full_precision(torch.device("cuda")):
        assert switches()[:2] == [False, False]
        assert "tf32" not in switches()
    assert switches() == before


def test_the_densitys_grids_are_read_as_grid_sample_reads_them():
    torch.manual_seed(0)
    density, points = PositionDensity(small()), 2.4 * torch.rand(2, 200, 2) - 1.2
    expected = 0
    for grid in density.grids:
        grid.data.normal_()
        expected += torch.nn.functional.grid_sample(grid, points[:, None], align_corners=True)
    torch.testing.assert_close(density(points), expected[:, 0, 0], atol=2e-5, rtol=0)
