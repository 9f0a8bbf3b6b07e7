import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK, arrays, small, summary

from tumatorch import DataError, simulate
from tumatorch.io.captures import Capture
from tumatorch.io.named_axes import System

CPU = torch.device("cpu")


def save_matlab_73(path, content):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in content.items():
            values = np.ascontiguousarray(values.T)
            pair = [("real", values.real.dtype), ("imag", values.real.dtype)]
            file.create_dataset(
                name,
                data=values.view(pair) if np.iscomplexobj(values) else values,
                compression="gzip",
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "plain.npz": lambda path, content: np.savez(path, **content),
    "packed.npz": lambda path, content: np.savez_compressed(path, **content),
    "fortran.npz": lambda path, content: np.savez(
        path, **{k: np.asfortranarray(v) for k, v in content.items()}
    ),
    "big-endian.npz": lambda path, content: np.savez(
        path, **{k: v.astype(v.dtype.newbyteorder(">")) for k, v in content.items()}
    ),
    "v5.mat": lambda path, content: scipy.io.savemat(path, content, do_compression=True),
    "v73.mat": save_matlab_73,
    "one.safetensors": lambda path, content: safetensors.torch.save_file(
        {
            k: torch.tensor(v.astype(np.complex64) if np.iscomplexobj(v) else v).contiguous()
            for k, v in content.items()
        },
        path,
    ),
}


@pytest.fixture
def content():
    blocks = simulate(small(), 3)
    parts = {
        "received": blocks.received,
        "codebook": blocks.codebook.matrix,
        "multiplicities": blocks.multiplicities.double(),
    }
    return {name: values.contiguous().numpy() for name, values in parts.items()}


def test_every_format_gives_the_same_estimate(cli, content):
    for name, write in WRITERS.items():
        write(Path(name), content)
        cli("decode", f"input={name}", *QUICK, "batch_size=2", "format=mat", f"out=out/{name}")
        first, estimate = (
            arrays("out/plain.npz/estimate.npz"),
            scipy.io.loadmat(f"out/{name}/estimate.mat"),
        )
        np.testing.assert_array_equal(estimate["posterior"], first["posterior"])
        assert summary(f"out/{name}")["tv_mean"] < 0.4


@pytest.mark.parametrize("name", WRITERS)
@given(
    trials=st.integers(1, 4),
    rows=st.integers(5, 7),
    dtype=st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
    shared=st.booleans(),
    start=st.integers(0, 3),
)
def test_any_range_of_trials_reads_back(tmp_path, name, trials, rows, dtype, shared, start):
    random = np.random.default_rng(0)
    received, codebook = (
        random.normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]
        for shape in [(trials, rows, 3), (trials, rows, 8)]
    )
    received, codebook = (
        (x if np.issubdtype(dtype, np.complexfloating) else x.real).astype(dtype)
        for x in (received, codebook)
    )
    WRITERS[name](
        tmp_path / name, {"received": received, "codebook": codebook[0] if shared else codebook}
    )
    some = slice(start % trials, start % trials + 2)
    with Capture(tmp_path / name, system=System(3)) as capture:
        signal, operator = capture.signals(some, torch.float64, CPU)
    np.testing.assert_array_equal(signal, received[some])
    np.testing.assert_array_equal(operator.matrix, codebook[:1] if shared else codebook[some])


@pytest.mark.parametrize("name", ["plain.npz", "packed.npz", "v73.mat"])
def test_a_long_capture_is_read_in_bounded_memory(tmp_path, name):
    received = np.ones((2000, 64, 26), np.complex64)
    WRITERS[name](tmp_path / name, {"received": received, "codebook": np.ones((64, 32))})
    tracemalloc.start()
    with Capture(tmp_path / name, system=System(26)) as capture:
        capture.signals(slice(1990, 2000), torch.float32, CPU)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < received.nbytes / 4


@pytest.mark.parametrize(
    ("name", "spoil", "named"),
    [
        ("codebook", None, "no array named codebook"),
        ("received", lambda x: x[..., :-2], "scenario.antennas"),
        ("received", lambda x: x.transpose(0, 2, 1), "transposed"),
        ("received", lambda x: x.transpose(1, 2, 0), "last in every array"),
        ("codebook", lambda x: x.transpose(0, 2, 1), "transposed"),
        ("multiplicities", lambda x: x.transpose(0, 2, 1), "transposed"),
        ("codebook", lambda x: x[..., :-1], "2 zones"),
        ("received", lambda x: x.ravel(), "received in bad.npz has shape"),
        ("received", lambda x: x * np.nan, "received in bad.npz holds NaN"),
        ("received", lambda x: x.astype(object), "pickled"),
        ("received", lambda x: x.astype(str), "numbers"),
        ("multiplicities", lambda x: x - 0.5, "whole numbers"),
        ("sample_positions", lambda _: np.zeros((2, 5, 3)), "sample_positions has shape"),
        ("format_version", lambda _: 99, "Upgrade"),
    ],
)
def test_a_bad_array_is_named(cli, content, name, spoil, named):
    original = content.pop(name, None)
    np.savez("bad.npz", **content, **{name: spoil(original)} if spoil else {})
    assert named in cli("decode", "input=bad.npz", *QUICK, "out=run", fails=True)
    assert not Path("run/estimate.npz").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_called_damaged(cli, content, name):
    WRITERS[name](Path(name), content)
    Path(name).write_bytes(Path(name).read_bytes()[:-3000])
    assert "damaged" in cli("decode", f"input={name}", *QUICK, fails=True)


def test_an_array_that_unpacks_to_far_more_than_its_file_is_refused(tmp_path):
    shape = (10**6, 1024, 160)
    with (
        zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive,
        archive.open("received.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<c8", "fortran_order": False, "shape": shape}
        )
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("received", shape, "f4", chunks=True)
    for name in ("huge.npz", "huge.mat"):
        with pytest.raises(DataError, match="unpacks to"):
            Capture(tmp_path / name)
