"""The truths of the unseen sets, and the peers that they are scored with. Nothing is downloaded."""

import shutil

import numpy as np
import pytest
import scipy.signal

from benchmarks import peers, recordings
from benchmarks.unseen.__main__ import main
from benchmarks.unseen.truths import from_repeats, with_noise

SIGNAL = 10 * np.sin(np.arange(20_000) / 50)


def noise(rows, points=SIGNAL.size):
    return np.random.default_rng(0).normal(size=(rows, points))


@pytest.mark.parametrize(
    ("drift", "gain", "offset"), [("none", 0, 0), ("offset", 0, 3), ("gain and offset", 0.2, 3)]
)
def test_the_floor_is_the_error_of_the_truth(drift, gain, offset):
    ramp = np.linspace(-1, 1, 6)[:, None]
    clean = (1 + gain * ramp) * SIGNAL + offset * ramp
    curves = from_repeats(clean + noise(6), 2, drift)
    error = np.mean((curves.truth - clean[[1, 4]]) ** 2)
    assert curves.variance.mean() == pytest.approx(error, rel=0.05)  # 4 standard errors


def test_a_curve_has_no_part_in_its_truth():
    repeats = noise(6, 10)
    curves = from_repeats(repeats, 2)
    np.testing.assert_array_equal(curves.y, repeats[[1, 4]])
    np.testing.assert_allclose(curves.truth[0], repeats[[0, 2, 3, 5]].mean(0))


def test_added_noise_is_a_tenth_of_the_signal():
    curves = with_noise(SIGNAL[None], 5 + 7 * noise(1))
    assert np.sqrt(np.mean((curves.y - curves.truth) ** 2)) == pytest.approx(SIGNAL.std() / 10)


def test_a_set_is_built_from_an_unpacked_package(tmp_path):
    files = tmp_path / "packages/lecroyscope-1.0.0/files"
    files.mkdir(parents=True)
    samples = (1000 * SIGNAL[:502] + 300 * noise(20, 502)).astype("<i2")
    (files / "pulse_sequence.trc").write_bytes(b"header" + samples.tobytes())
    main([str(tmp_path), "oscilloscope"])
    with np.load(tmp_path / "oscilloscope.npz") as file:
        np.testing.assert_array_equal(file["y"], samples[2::4])
        assert file["floor"] == pytest.approx(300**2 / 15, rel=0.1)
        assert file["source"] == "lecroyscope 1.0.0 (PyPI)"


def test_an_unknown_set_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([str(tmp_path), "ramen"])
    assert "no set is named ramen" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_every_peer_is_scored_and_beats_the_raw_data(tmp_path, capsys, monkeypatch):
    if not hasattr(scipy.signal, "whittaker_henderson"):
        monkeypatch.setattr(scipy.signal, "whittaker_henderson", None, raising=False)
        monkeypatch.setattr(peers, "whittaker", lambda y: scipy.signal.savgol_filter(y, 21, 2))
    y = SIGNAL[:100] + noise(2, 100)
    y[0, 40] = np.nan
    np.savez(tmp_path / "wave.npz", y=y, truth=SIGNAL[:100])
    recordings.main([str(tmp_path), "--peers"])
    _, _, row, mean, _, wins = (line.split("|") for line in capsys.readouterr().out.splitlines())
    raw, *smoothed = map(float, row[3:10])
    assert max(smoothed) < raw / 2
    assert mean[3:10] == row[3:10]
    assert sum(map(int, wins[3:10])) == 1
