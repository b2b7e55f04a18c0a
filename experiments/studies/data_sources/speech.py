"""Log-mel frames of synthetic speech in padded batches, which make_data.py writes.

frames.npy has the shape (sentences, frames, bands), and mask.npy says which frames are not padding.
Debian's espeak-ng speaks each sentence, in a random voice, pitch and speed.
"""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import signal
from tqdm.auto import tqdm

import qinco2_jax as qj
from qinco2_jax.storage import atomic

BANDS, FRAMES = 80, 128
SILENCE = float(np.log(1e-5))  # the floor of a band, and the padding

_RATE, _HEADER = 22_050, 44  # of the WAV files that espeak-ng writes
_WINDOW, _HOP = 1024, 512
_VOICES = [
    f"{accent}+{speaker}"
    for accent in ("en-us", "en-gb", "en-gb-scotland", "en-029")
    for speaker in ("m1", "m2", "m3", "m4", "m7", "f1", "f2", "f3", "f4")
]


def write(texts: Sequence[str], folder: Path, count: int) -> None:
    """Speaks `count` of the texts. A sentence of more than `FRAMES` frames is cut."""
    if not shutil.which("espeak-ng") or len(texts) < count:
        raise qj.InputError(
            f"This needs espeak-ng and {count:,} sentences, of which there are {len(texts):,}. "
            "Run: sudo apt-get install espeak-ng wordnet-base"
        )
    rng = np.random.default_rng(0)
    frames = np.full((count, FRAMES, BANDS), SILENCE, np.float16)
    mask = np.zeros((count, FRAMES), bool)
    for row, number in enumerate(tqdm(rng.permutation(len(texts))[:count], "Speaking", delay=2)):
        own = log_mel(_spoken(texts[number], rng))[:FRAMES]
        frames[row, : len(own)], mask[row, : len(own)] = own, True
    for name, array in {"frames": frames, "mask": mask}.items():
        with atomic.open_atomic(folder / f"{name}.npy") as file:
            np.save(file, array)
    print(f"Wrote {mask.sum():,} frames to {folder}. The other {1 - mask.mean():.0%} are padding.")


def log_mel(sound: np.ndarray) -> np.ndarray:
    """The logarithm of the magnitude in each band, as (frames, bands)."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(sound, _WINDOW // 2), _WINDOW)[::_HOP]
    magnitudes = np.abs(np.fft.rfft(windows * signal.get_window("hann", _WINDOW)))
    mels = np.log1p(np.fft.rfftfreq(_WINDOW, 1 / _RATE) / 700)
    centers, width = np.linspace(0, mels[-1], BANDS + 2, retstep=True)
    triangles = np.maximum(1 - np.abs(mels[:, None] - centers[1:-1]) / width, 0)
    return np.log(np.maximum(magnitudes @ (triangles / triangles.sum(axis=0)), np.exp(SILENCE)))


def _spoken(text: str, rng: np.random.Generator) -> np.ndarray:
    voice = ["-v", rng.choice(_VOICES), "-p", rng.integers(25, 75), "-s", rng.integers(150, 220)]
    command = ["espeak-ng", "--stdout", "--stdin", *map(str, voice)]
    sound = subprocess.run(command, input=text.encode(), capture_output=True, check=True).stdout
    return np.frombuffer(sound, "<i2", offset=_HEADER) / 2**15
