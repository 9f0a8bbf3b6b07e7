"""Recordings as testbeds make them: resource grids, streams, SigMF and raw samples."""

import hashlib
import json
import pickle
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, arrays, small, summary

from tumatorch import DataError, TumaWarning, read_capture, simulate
from tumatorch.io.codebook_files import read_codebook_file
from tumatorch.system.captures import Capture

RANDOM = np.random.default_rng(0)
# Trials, symbols, subcarriers, APs and antennas; then symbols, subcarriers and codewords.
GRID, WORDS = (RANDOM.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(7, 4, 6, 5, 3), (4, 6, 10)])
WORDS /= np.linalg.norm(WORDS, axis=(0, 1))
Y, C = GRID.reshape(7, 24, 15), WORDS.reshape(24, 10)
STREAM = Y.reshape(-1, 15)


def read_codebook(*arguments):
    return read_codebook_file(*arguments).matrix


def read(path, codebook=None, subcarriers=6, **chosen):
    with Capture(path, codebook, chosen) as first:
        first.fit(15, 2, 3, subcarriers)
        with pickle.loads(pickle.dumps(first)) as capture:  # As a loader's worker gets it.
            parts = [
                capture.signals(slice(start, start + 3), torch.float64, torch.device("cpu"))
                for start in range(0, capture.trials, 3)
            ]
    return np.concatenate([received for received, _ in parts]), parts[-1][1].matrix[0].numpy()


@pytest.fixture
def saved(tmp_path):
    def save(**content):
        np.savez(tmp_path / "saved.npz", **content)
        return tmp_path / "saved.npz"

    return save


LAYOUTS = {
    "grid": (GRID, C),
    "Sionna's order": (GRID.transpose(0, 3, 4, 1, 2), C),
    "MATLAB's order": (GRID.transpose(2, 1, 4, 3, 0), WORDS.transpose(1, 0, 2)),
    "one axis of antennas": (GRID.reshape(7, 4, 6, 15).swapaxes(1, 2), WORDS.transpose(2, 0, 1)),
    "an axis of 1": (GRID[None, :, :, :, None], WORDS),
    "parts": (np.stack([GRID.real, GRID.imag], -1), C),
    "a codebook a trial": (GRID, np.stack([WORDS] * 7)),
    "only the codebook": (Y, WORDS),
    "an axis of APs": (Y.reshape(7, 24, 5, 3).swapaxes(2, 3), C),
    "stream": (STREAM, C),
    "stream of symbols": (GRID.reshape(28, 6, 15).swapaxes(0, 1), C),
    "one slot": (GRID[0].reshape(4, 6, 15), C),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_plain_blocks(saved, name):
    received, codebook = read(saved(Y=LAYOUTS[name][0], C=LAYOUTS[name][1]))
    np.testing.assert_array_equal(received, Y[:1] if name == "one slot" else Y)
    np.testing.assert_array_equal(codebook, C)


def test_axes_of_equal_length_are_refused_until_they_are_named(saved):
    path = saved(Y=GRID[:4].swapaxes(0, 1), C=C)
    with pytest.raises(DataError, match=r"more than one way.*arrays\.axes='\[trials,symbols,sub"):
        read(path)
    named = read(path, axes=["Symbols", "trials", "subcarriers", "aps", "antennas"])
    np.testing.assert_array_equal(named[0], Y[:4])


@pytest.mark.parametrize(
    ("received", "codebook", "keys", "message"),
    [
        (GRID, C, {"subcarriers": None}, "set scenario.subcarriers"),
        (GRID, WORDS, {"subcarriers": None}, "set scenario.subcarriers"),
        (GRID[0].reshape(4, 6, 15), C, {"subcarriers": None}, "set scenario.subcarriers"),
        (GRID, C, {"subcarriers": 12}, "an axis of scenario.subcarriers=12"),
        (GRID, C, {"axes": "trials,subcarriers,symbols,aps,antennas"}, "has 4 subcarriers"),
        (GRID, C, {"axes": "trials,symbols,subcarriers,antennas,aps"}, "5 antennas an AP"),
        (GRID, C, {"axes": "trials,time,subcarriers,aps,antennas"}, "its own name among"),
        (GRID, C, {"axes": "_,symbols,subcarriers,aps,antennas"}, "with no name"),
        (STREAM[:43], C, {}, "1 blocks and 19 samples over"),
        (STREAM.T, C, {}, "arrays.axes"),
    ],
)
def test_what_does_not_fit_is_refused_by_its_cause(saved, received, codebook, keys, message):
    with pytest.raises(DataError, match=message):
        read(saved(Y=received, C=codebook), **keys)


def test_a_grid_that_passes_for_flat_trials_is_pointed_out(saved):
    with pytest.warns(TumaWarning, match="set scenario.subcarriers"):
        read(saved(Y=GRID[0].reshape(4, 6, 15), C=WORDS), subcarriers=None)


def test_trials_of_one_symbol_are_told_from_a_slot(saved):
    content = {"Y": GRID[0].reshape(4, 6, 15), "C": WORDS}
    with pytest.raises(DataError, match="more than one way"):
        read(saved(**content))
    assert read(saved(**content), axes="symbols,subcarriers,antennas")[0].shape == (1, 24, 15)
    assert read(saved(**content, format_version=2, scenario="{}"))[0].shape == (4, 6, 15)


def test_a_codebook_file_may_be_a_grid(saved):
    np.testing.assert_array_equal(read_codebook(saved(C=WORDS.transpose(2, 1, 0)), {}, 6), C)
    with pytest.raises(DataError, match=r"set scenario\.subcarriers"):
        read_codebook(saved(C=WORDS))
    with pytest.raises(DataError, match=r"arrays\.codebook_axes"):
        read_codebook(saved(C=7 * WORDS), {}, 6)


def record(folder, datatype="cf64_le", samples=STREAM, starts=(0,), clocks=(), name="rec", **more):
    channels = samples.shape[1] if np.iscomplexobj(samples) else 15
    fields = {"core:datatype": datatype, "core:num_channels": channels, "core:version": "1.2.0"}
    fields |= {f"core:{key}": value for key, value in more.items()}
    segments = [{"core:sample_start": start} for start in starts]
    for segment, clock in zip(segments, clocks, strict=False):
        segment["core:global_index"] = clock
    meta = {"global": fields, "captures": segments, "annotations": []}
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(meta))
    samples.tofile(folder / f"{name}.sigmf-data")
    return folder / f"{name}.sigmf-meta"


def test_a_stream_that_is_cut_short_gives_its_whole_blocks_and_a_warning(saved, tmp_path):
    for path in (record(tmp_path, samples=STREAM[:-5]), saved(Y=STREAM[:-5])):
        with pytest.warns(TumaWarning, match="ends 19 samples into a block.*6 whole blocks"):
            np.testing.assert_array_equal(read(path, torch.tensor(C))[0], Y[:6])


def test_blocks_keep_their_place_after_lost_samples(tmp_path):
    samples = np.delete(STREAM, range(30, 55), 0)
    path = record(tmp_path, samples=samples, starts=(0, 10, 30), clocks=(900, 910, 955))
    with pytest.warns(TumaWarning, match="lost 25 samples"):
        np.testing.assert_array_equal(read(path, torch.tensor(C))[0], Y[[0, 3, 4, 5, 6]])
    bursts = record(tmp_path, starts=(0, 48), clocks=(0, 1000))
    with pytest.warns(TumaWarning, match="a new block is taken to start"):
        np.testing.assert_array_equal(read(bursts, torch.tensor(C))[0], Y)


def test_a_collection_is_its_recordings_side_by_side_each_from_its_first_capture(tmp_path):
    streams = []
    for warm_up, (name, own) in enumerate(zip("edcba", np.split(STREAM, 5, 1), strict=True)):
        samples = np.pad(own, ((warm_up, 0), (0, 0)))
        meta = record(tmp_path, samples=samples, starts=(warm_up,), name=name)
        streams.append(
            {"name": name, "hash": hashlib.sha512(meta.read_bytes()).hexdigest().upper()}
        )
    path = tmp_path / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    np.testing.assert_array_equal(read(path, torch.tensor(C))[0], Y)
    with zipfile.ZipFile(tmp_path / "mac.zip", "w") as archive:
        for file in tmp_path.glob("*.sigmf-*"):
            archive.write(file, f"rec/{file.name}")
            archive.writestr(f"__MACOSX/rec/._{file.name}", b"\0\5\26\7")
    np.testing.assert_array_equal(read(tmp_path / "mac.zip", torch.tensor(C))[0], Y)


def test_a_real_signal_is_called_real(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = simulate(small())
    np.savez("real.npz", Y=blocks.received.real, C=blocks.codebook.matrix)
    with pytest.warns(TumaWarning, match="is real"):
        assert torch.equal(read_capture("real.npz", small()).received.real, blocks.received.real)


@pytest.mark.parametrize(
    ("datatype", "kind", "full", "zero"),
    [("cf32_le", "<f4", 1, 0), ("ci16_be", ">i2", 2**15, 0), ("cu8", "u1", 2**7, 2**7)],
)
@pytest.mark.parametrize("name", ["rec.sigmf-meta", "rec.sigmf-data", "a.sigmf", "a.sigmf.gz"])
def test_sigmf_gives_its_samples_with_full_scale_as_one(tmp_path, name, datatype, kind, full, zero):
    parts = np.round(STREAM.view(float) * 16) / 128
    record(tmp_path, datatype, (parts * full + zero).astype(kind), starts=(0, 48))
    if name.startswith("a"):
        with tarfile.open(tmp_path / name, "w:gz" if name.endswith("gz") else "w") as archive:
            for file in tmp_path.glob("rec.*"):
                archive.add(file, f"rec/{file.name}")
    received, _ = read(tmp_path / name, torch.tensor(C))
    np.testing.assert_array_equal(received, parts.view(complex).reshape(Y.shape))


def test_sigmf_that_cannot_be_read_right_is_refused(tmp_path, monkeypatch):
    for keys, message in [
        ({"starts": (0, 30)}, "inside a block"),
        ({"sha512": "A" * 128}, "checksum"),
        ({"extensions": [{"name": "packed", "optional": False}]}, "extension packed"),
        ({"datatype": "rf64_le"}, "complex samples"),
    ]:
        with pytest.raises(DataError, match=message):
            read(record(tmp_path, **keys), torch.tensor(C))
    with tarfile.open(tmp_path / "two.sigmf", "w") as archive:
        for folder in "ab":
            archive.add(record(tmp_path), f"{folder}/{folder}.sigmf-meta")
    with pytest.raises(DataError, match="several recordings"):
        read(tmp_path / "two.sigmf", torch.tensor(C))
    with pytest.raises(DataError, match="SigMF's name"):
        read(record(tmp_path, "complex64"), torch.tensor(C))
    record(tmp_path).write_text("{,}")
    with pytest.raises(DataError, match="not valid SigMF"):
        read(tmp_path / "rec.sigmf-meta", torch.tensor(C))
    record(tmp_path).with_suffix(".sigmf-data").unlink()
    with pytest.raises(DataError, match="are missing"):
        read(tmp_path / "rec.sigmf-meta", torch.tensor(C))
    monkeypatch.setitem(sys.modules, "sigmf", None)
    with pytest.raises(DataError, match=r"tumatorch\[sigmf\]"):
        read(record(tmp_path), torch.tensor(C))


def test_a_recordings_fingerprint_follows_its_samples(tmp_path):
    def fingerprint(samples):
        with Capture(record(tmp_path, samples=samples), torch.tensor(C)) as capture:
            return capture.fingerprint()

    assert fingerprint(STREAM) != fingerprint(2 * STREAM)


@pytest.mark.parametrize("suffix", [".bin", ".cf32", ".IQ", ".dat"])
def test_raw_samples_are_read_once_described_as_the_message_says(tmp_path, suffix):
    STREAM.astype(np.complex64).tofile(path := tmp_path / f"rx{suffix}")
    with pytest.raises(DataError, match=r"raw IQ.*rx\.sigmf-meta") as refused:
        read(path, torch.tensor(C))
    meta = str(refused.value).splitlines()[-1].replace(": F,", ": 15,")
    (tmp_path / "rx.sigmf-meta").write_text(meta)
    np.testing.assert_allclose(read(path, torch.tensor(C))[0], Y, atol=1e-6)


def test_a_grid_with_an_offset_decodes_as_its_plain_blocks(cli):
    scenario = small(subcarriers=12, blocklength=84, snr_db=0)
    codebook = simulate(scenario).codebook.matrix[0]
    received = simulate(scenario, 3, codebook=codebook).received
    grid = received.reshape(3, 7, 12, -1).permute(2, 1, 3, 0).clone()
    grid[6] += 1
    np.savez("plain.npz", Y=received, C=codebook)
    np.save("grid.npy", grid), np.save("C.npy", codebook.reshape(7, 12, -1))
    keys = [key for key in QUICK if "blocklength" not in key and "snr" not in key]
    keys += ["scenario.subcarriers=12", "scenario.snr_db=0"]
    Path("own.yaml").write_text("defaults: [published]\nantennas: 2")
    assert "ignored" not in cli("decode", "input=plain.npz", "scenario=own.yaml", *keys, "out=a")
    said = cli("decode", "input=grid.npy", "scenario.codebook=C.npy", *keys, "out=b")
    assert "as subcarriers x symbols x antennas x trials" in said
    assert "DC offset on subcarrier 6" in said
    np.testing.assert_allclose(*(arrays(f"{run}/estimate.npz")["type"] for run in "ab"))


def test_a_flat_preset_leaves_a_stored_slot_its_grid(cli):
    slot = {"subcarriers": 16, "delay_spread_ns": 100, "carrier_error_hz": 50}
    scenario = small(**slot)
    blocks, stored = simulate(scenario), json.dumps(scenario.to_dict())
    np.savez(
        "slot.npz", Y=blocks.received, C=blocks.codebook.matrix, format_version=2, scenario=stored
    )
    cli("decode", "input=slot.npz", "scenario=as_written", *QUICK[-2:], "out=run")
    assert summary("run")["config"]["scenario"].items() >= (slot | {"margin": 0}).items()
