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
from tumatorch.io.named_axes import System
from tumatorch.system.captures import Capture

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


def read(path):
    """All that a capture holds, under the small scenario."""
    with Capture(path, system=System(26, 2, 2)) as capture:
        capture.sizes(small())
        return *capture.signals(slice(3), torch.float32, CPU), capture.truth(slice(3))


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_blocks(tmp_path, content, name):
    WRITERS[name](tmp_path / name, content)
    received, codebook, truth = read(tmp_path / name)
    for values, stored in zip((received, codebook.matrix, truth), content.values(), strict=True):
        np.testing.assert_array_equal(values, stored)


def test_matlabs_files_give_numpys_estimate(cli, content):
    for name in ("plain.npz", "v73.mat"):
        WRITERS[name](Path(name), content)
        cli("decode", f"input={name}", *QUICK, "batch_size=2", "format=mat", f"out=out/{name}")
    estimate = scipy.io.loadmat("out/v73.mat/estimate.mat")["posterior"]
    np.testing.assert_array_equal(estimate, arrays("out/plain.npz/estimate.npz")["posterior"])
    assert summary("out/v73.mat")["tv_mean"] < 0.4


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
        ("received", lambda x: x.transpose(0, 2, 1), "transposed"),
        ("received", lambda x: x.transpose(1, 2, 0), "last in every array"),
        ("codebook", lambda x: x.transpose(0, 2, 1), "transposed"),
        ("multiplicities", lambda x: x.transpose(0, 2, 1), "transposed"),
        ("codebook", lambda x: x[..., :-1], "2 zones"),
        ("received", lambda x: x.ravel(), "received in .*bad.npz has shape"),
        ("received", lambda x: x.astype(object), "pickled"),
        ("received", lambda x: x.astype(str), "numbers"),
        ("multiplicities", lambda x: x - 0.5, "whole numbers"),
        ("format_version", lambda _: 99, "Upgrade"),
    ],
)
def test_a_bad_array_is_named(tmp_path, content, name, spoil, named):
    original = content.pop(name, None)
    np.savez(tmp_path / "bad.npz", **content, **{name: spoil(original)} if spoil else {})
    with pytest.raises(DataError, match=named):
        read(tmp_path / "bad.npz")


def test_the_command_names_a_bad_array_and_writes_no_estimate(cli, content):
    for named, spoilt in {
        "scenario.antennas": {"received": content["received"][..., :-2]},
        "received in bad.npz holds NaN": {"received": content["received"] * np.nan},
        "sample_positions has shape": {"sample_positions": np.zeros((2, 5, 3))},
    }.items():
        np.savez("bad.npz", **content | spoilt)
        assert named in cli("decode", "input=bad.npz", *QUICK, f"out={named[:3]}", fails=True)
    assert not list(Path().glob("*/estimate.npz"))


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_called_damaged(tmp_path, content, name):
    WRITERS[name](path := tmp_path / name, content)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(DataError, match="damaged"):
        read(path)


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
