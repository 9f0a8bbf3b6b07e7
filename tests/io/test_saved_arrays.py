"""Captures and codebooks as users of other programs save them."""

import io
import logging
import pickle
import struct
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from support import QUICK, arrays, small, summary

from tumatorch import DataError, TumaWarning, simulate
from tumatorch.io.codebook_files import read_codebook_file
from tumatorch.system.captures import Capture

CPU = torch.device("cpu")
RANDOM = np.random.default_rng(0)
Y, C = (RANDOM.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(3, 6, 5), (6, 8)])
C /= np.linalg.norm(C, axis=0)
K = RANDOM.integers(0, 3, (3, 2, 4))
ON_OFF = (C.real > 0).astype(float)


def last(values):
    return np.moveaxis(values, 0, -1)


def parts(values, axis=-1):
    return np.stack([values.real, values.imag], axis)


def cell(values):
    cells = np.empty(len(values), object)
    cells[:] = list(values)
    return cells


def npz(path, content):
    with path.open("wb") as file:
        np.savez(file, **content)


def mat(path, content):
    scipy.io.savemat(path, content, appendmat=False, do_compression=True)


def workspace(path, content):
    """A string, as MATLAB stores objects, before the arrays."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    plain = io.BytesIO()
    scipy.io.savemat(plain, {"x": np.uint32([1, 2])})
    words = b"".join(element(1, word) for word in (b"comment", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + words + plain.getvalue()[128:])
    packed = zlib.compress(opaque)
    mat(path, content)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + struct.pack("<II", 15, len(packed)) + packed + whole[128:])


def hdf5(path, content):
    with h5py.File(path, "w") as file:
        file.update(content)


def h5write(path, content):
    hdf5(path, {name: values.T for name, values in content.items()})


def mat73(path, content):
    with h5py.File(path, "w") as file:
        for name, values in content.items():
            if scipy.sparse.issparse(values):
                node = file.create_group(name)
                node.update(data=values.data, ir=values.indices, jc=values.indptr)
                node.attrs["MATLAB_sparse"] = values.shape[0]
            elif values.dtype == object:
                cells = [file.create_dataset(f"#refs#/{i}", data=v.T) for i, v in enumerate(values)]
                file.create_dataset(name, data=[[c.ref] for c in cells], dtype=h5py.ref_dtype)
            else:
                file[name] = values.T
            file[name].attrs["MATLAB_class"] = "double"


def octave_entry(name, value):
    head = f"# name: {name}\n# type: "
    if isinstance(value, dict):
        members = "".join(octave_entry(*item) for item in value.items())
        return f"{head}scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{members}\n\n"
    if isinstance(value, str):
        return f"{head}string\n# elements: 1\n# length: {len(value)}\n{value}\n\n\n"
    if value.dtype == object:
        cells = "".join(octave_entry("<cell-element>", item) for item in value)
        return f"{head}cell\n# rows: 1\n# columns: {len(value)}\n{cells}\n\n"
    head += "complex matrix\n" if np.iscomplexobj(value) else "matrix\n"
    spell = (lambda v: f" ({v.real},{v.imag})") if np.iscomplexobj(value) else " {}".format
    if value.ndim == 2:
        rows = "\n".join("".join(map(spell, row)) for row in value)
        return f"{head}# rows: {len(value)}\n# columns: {value.shape[1]}\n{rows}\n\n\n"
    numbers = "\n".join(map(spell, value.ravel("F")))
    return f"{head}# ndims: 3\n {' '.join(map(str, value.shape))}\n{numbers}\n\n\n"


def octave(path, content):
    entries = "".join(octave_entry(*item) for item in content.items())
    path.write_text(f"# Created by Octave 9.2.0\n{entries}", newline="\r\n")


def pt(path, content):
    torch.save(content, path)


def read_codebook(*arguments):
    return read_codebook_file(*arguments).matrix


def read(path, codebook=None, system=(5, 2), **chosen):
    with Capture(path, codebook, chosen) as first:
        first.fit(*system)
        with pickle.loads(pickle.dumps(first)) as capture:  # As a loader's worker gets it.
            received, words = capture.signals(slice(1, 3), torch.float64, CPU)
            return received.numpy(), words.matrix.numpy(), capture.truth(slice(1, 3))


TENSORS = {"Y": torch.tensor(Y.conj()).conj().requires_grad_(), "C": torch.tensor(C)}
SAVED = {
    "imaginary part": (npz, {"received": Y.real, "received_imag": Y.imag, "codebook": C}),
    "pairs": (npz, {"Y_re": Y.real, "Y_im": Y.imag, "realC": C.real, "imagC": C.imag}),
    "I and Q": (npz, {"rx_I": Y.real, "rx_Q": Y.imag, "Cr": C.real, "Ci": C.imag}),
    "whole beside parts": (mat, {"Y": Y, "Yr": 2 * Y.real, "Yi": Y.imag, "C": C}),
    "last axis": (npz, {"received": parts(Y), "codebook": parts(C)}),
    "channels": (npz, {"received": parts(Y, 1), "codebook": C}),
    "flat truth": (npz, {"Y": Y, "C": C, "multiplicities": K.reshape(3, 8)}),
    "trials last": (npz, {"Y": last(Y), "C": last(np.stack([C] * 3)), "k": last(K)}),
    "flat truth last": (mat, {"Y": last(Y), "C": C, "truth": K.reshape(3, 8).T}),
    "workspace": (workspace, {"Y": Y, "y": np.arange(5), "C": C, "c": 3e8, "note": "hello"}),
    "struct": (mat, {"data": {"in": {"Y": Y}, "codebook": C, "multiplicities": K, "by": "me"}}),
    "cell": (mat, {"Y": cell(Y), "C": C}),
    "structs": (mat, {"trial": np.array([(y, C) for y in Y], [("Y", object), ("C", object)])}),
    "v7.3 cell": (mat73, {"Y": cell(Y), "data/C": C}),
    "group": (hdf5, {"run/Y/real": Y.real, "run/Y/imag": Y.imag, "run/C": C, "date": "today"}),
    "h5write": (h5write, {"Y_re": Y.real, "Y_im": Y.imag, "C": C, "multiplicities": K}),
    "h5write, trials last": (h5write, {"Y": parts(last(Y)), "C": parts(C), "k": last(K)}),
    "octave": (octave, {"note": "1 2", "s": {"Y": last(Y), "k": last(K)}, "C": C}),
    "octave cell": (octave, {"Y": cell(Y), "C": C}),
    "torch": (pt, {"data": TENSORS, "snr": 3.0, "note": None}),
    "torch list": (pt, TENSORS | {"Y": list(torch.tensor(Y))}),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_capture_is_read_as_it_was_meant_and_says_how(tmp_path, caplog, kind):
    write, content = SAVED[kind]
    write(tmp_path / "saved", content)
    with caplog.at_level(logging.INFO, "tumatorch"):
        received, codebook, truth = read(tmp_path / "saved")
    np.testing.assert_array_equal(received, Y[1:])
    np.testing.assert_array_equal(codebook[-1], C)
    if any(f"'{name}'" in str(content) for name in ("k", "truth", "multiplicities")):
        np.testing.assert_array_equal(truth, K[1:])
    assert len(caplog.messages) == 1


def save_text(spell, delimiter):
    return lambda path, values: path.write_text(
        "\n".join(delimiter.join(map(spell, row)) for row in values), encoding="utf-16"
    )


@pytest.mark.parametrize(
    ("write", "content", "codebook"),
    [
        (mat, {"dictionary": C, "N": 6}, C),
        (mat, {"Y": Y, "s": {"C": scipy.sparse.csc_array(ON_OFF)}}, ON_OFF),
        (mat73, {"codebook": scipy.sparse.csc_array(ON_OFF)}, ON_OFF),
        (npz, {"re": C.real, "im": C.imag}, C),
        (npz, {"arr_0": parts(C)}, C),
        (h5write, {"C_re": C.real, "C_im": C.imag}, C),
        (hdf5, {"C": C}, C),
        (pt, torch.tensor(C), C),
        (scipy.sparse.save_npz, scipy.sparse.csr_array(ON_OFF), ON_OFF),
        (np.savetxt, C, C),
        (save_text(lambda v: f"{v.real}{v.imag:+}i", ","), C, C),
        (save_text(lambda v: str(v).replace(".", ","), ";"), C.real, C.real),
    ],
)
def test_a_codebook_is_read_as_it_was_meant(tmp_path, write, content, codebook):
    write(tmp_path / "saved.npz", content)
    np.testing.assert_array_equal(read_codebook(tmp_path / "saved.npz"), codebook)


@pytest.mark.parametrize(
    ("write", "content", "named", "chosen"),
    [
        (npz, {"arr_0": Y, "C": C}, r"arr_0 \(3, 6, 5\).*arrays.received=", {"received": "arr_0"}),
        (npz, {"a": Y.real, "b": Y.imag, "C": C}, "arrays.received=", {"received": ["a", "b"]}),
        (
            hdf5,
            {"a/Y": 2 * Y, "a/C": 2 * C, "a/k": K, "b/Y": Y, "b/C": C},
            "a/Y.*b/Y.*arrays.received=",
            {"received": "b.Y"},
        ),
    ],
)
def test_an_open_choice_lists_the_arrays_and_a_key_settles_it(
    tmp_path, write, content, named, chosen
):
    write(tmp_path / "saved", content)
    with pytest.raises(DataError, match=named):
        read(tmp_path / "saved")
    received, codebook, truth = read(tmp_path / "saved", **chosen)
    np.testing.assert_array_equal(received, Y[1:])
    np.testing.assert_array_equal(codebook[0], C)
    assert truth is None


@pytest.mark.parametrize(
    "extra",
    [
        {"Received_noisy": Y},
        {"Y": Y},
        {"multiplicites": K},
        {"truth": K[:, :, :3]},
        {"received": Y.real, "quadrature": Y.imag},
        {"received_imag": Y.imag},
    ],
)
def test_an_array_that_looks_meant_for_us_is_not_ignored_silently(tmp_path, extra):
    npz(tmp_path / "saved", {"received": Y, "codebook": C} | extra)
    with pytest.warns(TumaWarning, match=f"{list(extra)[-1]}.* left unused"):
        read(tmp_path / "saved")


@pytest.mark.parametrize(
    "text", ["#DIV/0!,1\n1,2\n3,4", "1,(2.5)\n3,4", "0,1,2\n5,3,1", "1,2\n3", "0,5 1,5\n2,5 0,5"]
)
def test_a_matrix_in_text_is_not_guessed_at(tmp_path, text):
    (tmp_path / "C.csv").write_text(text)
    with pytest.raises(DataError):
        read_codebook(tmp_path / "C.csv")


def test_octave_sparse_matrices_are_read(tmp_path):
    head = "# name: C\n# type: sparse complex matrix\n# nnz: 2\n# rows: 2\n# columns: 3\n"
    (tmp_path / "C.mat").write_text(f"{head}2 1 (1,-2)\n1 3 (0,4)\n\n")
    assert read_codebook(tmp_path / "C.mat").tolist() == [[0, 0, 4j], [1 - 2j, 0, 0]]


def test_axes_that_fit_in_two_ways_are_pointed_out(tmp_path):
    cube = Y[:, :3, :3]
    npz(tmp_path / "saved", {"Y": last(cube), "C": C[:3]})
    with pytest.warns(TumaWarning, match="arrays.trials_axis"):
        read(tmp_path / "saved", system=(3, 2))
    received, *_ = read(tmp_path / "saved", system=(3, 2), trials_axis="last")
    np.testing.assert_array_equal(received, cube[1:])


def test_a_stream_may_keep_a_trial_axis_of_one(tmp_path):
    npz(tmp_path / "saved", {"Y": Y.reshape(1, -1, 5), "C": C})
    received, *_ = read(tmp_path / "saved", axes="trials,rows,antennas")
    np.testing.assert_array_equal(received, Y[1:])


def test_trials_on_the_last_axis_are_read_in_bounded_memory(tmp_path):
    received = np.ones((64, 26, 1000), np.complex64)
    npz(tmp_path / "saved", {"Y": received, "C": np.ones((64, 32))})
    tracemalloc.start()
    assert read(tmp_path / "saved", system=(26, 2))[0].shape == (2, 64, 26)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < received.nbytes / 4


def test_torch_files_are_not_unpickled(tmp_path):
    pt(tmp_path / "saved", TENSORS | {"where": tmp_path})
    with pytest.raises(DataError, match="never loaded"):
        read(tmp_path / "saved")


def test_a_struct_that_unpacks_too_far_is_left_packed(tmp_path, monkeypatch):
    monkeypatch.setattr("tumatorch.io.formats.base.FREE_EXPANSION_BYTES", 2**10)
    mat(tmp_path / "saved", {"data": {"Y": np.zeros((100, 100, 100)), "C": C}})
    with pytest.raises(DataError, match="too large"):
        read(tmp_path / "saved")


def test_the_command_line_notes_the_reading_and_records_only_keys_that_were_set(cli):
    blocks = simulate(small(), 2)
    received, codebook = blocks.received.numpy(), blocks.codebook.matrix[0].numpy()
    np.savez("clean.npz", received=received, codebook=codebook)
    np.save("Y.npy", last(received))
    np.save("C.npy", codebook)
    np.savez("odd.npz", **{"take (2)": received, "C": codebook})
    assert "Read" not in cli("decode", "input=clean.npz", *QUICK, "out=clean")
    printed = cli("decode", "input=Y.npy", "scenario.codebook=C.npy", *QUICK, "out=npy")
    assert "Read Y.npy: received (64, 26, 2) as rows x antennas x trials." in printed
    assert "Y.npy" not in printed.partition("warning")[2]
    cli("decode", "input=odd.npz", "arrays.received=take (2)", *QUICK, "out=odd")
    for out in ("npy", "odd"):
        np.testing.assert_array_equal(
            *(arrays(Path(folder, "estimate.npz"))["posterior"] for folder in (out, "clean"))
        )
    assert summary("odd")["config"]["arrays"] == {"received": "take (2)"}
    assert not summary("clean")["config"].keys() & {"arrays", "columns", "names"}
