"""The vectors, models, indexes and floors that the rows share. Each is made when first needed."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import faiss
import jax
import jax.numpy as jnp
import numpy as np

import qinco2_jax as qj
from common.measuring import timed_warm
from qinco2_jax import hardware
from qinco2_jax.codec import flops
from qinco2_jax.codec.plan import EncodeOptions

PRODUCTS = "its products at a large product's speed, its weights read once, and an empty jit"
INDEXED_ROWS = 20_000
FAISS_CODES = {"size": "PQ32np", "speed": "PQ128x4fs"}  # of as many bytes as ours have on text


class Inputs:
    """Whatever takes long to make is kept in a folder, for the other process."""

    def __init__(self, folder: str, images: str, texts: str) -> None:
        self.folder, self._files = Path(folder), {"images": images, "texts": texts}
        self.model = functools.cache(self._model)
        self._rate = functools.cache(self._product_rate)

    @staticmethod
    @functools.cache
    def of(folder: str, images: str, texts: str) -> "Inputs":
        """The same object for the same paths."""
        return Inputs(folder, images, texts)

    def vectors(self, kind: str, count: int, last: bool = False) -> np.ndarray:
        """The first "images" or "texts", or the last. Those that the file lacks are blends."""
        file = qj.open_vectors(self._files[kind])
        x = np.asarray(file[-count:] if last else file[:count], np.float32)
        first, second = np.random.default_rng(0).integers(len(x), size=(2, count - len(x)))
        return np.concatenate([x, np.float32(0.8) * x[first] + np.float32(0.4) * x[second]])

    def codes(self, model: qj.Model, count: int) -> np.ndarray:
        """Random ones."""
        sizes, rng = model.config.codebook_sizes, np.random.default_rng(0)
        return rng.integers(sizes, size=(count, len(sizes))).astype(model.config.code_dtype)

    def new_path(self, name: str) -> Path:
        """A path that nothing has used."""
        return Path(tempfile.mkdtemp(dir=self.folder)) / name

    def kept(self, name: str, write: Callable[[Path], Any]) -> Path:
        """A file that is written once."""
        if not (path := self.folder / name).exists():
            write(path)
        return path

    def file(self, kind: str, count: int) -> Path:
        """`vectors` as a .npy."""
        return self.kept(f"{kind}{count}.npy", lambda p: np.save(p, self.vectors(kind, count)))

    def model_file(self, preset: str = "S", kind: str = "images") -> Path:
        """An untrained model, which is as fast as a trained one."""

        def write(path: Path) -> None:
            config = qj.ModelConfig.preset(preset)
            qj.save(qj.init(jax.random.key(0), config, self.vectors(kind, 2000)), path)

        return self.kept(f"{preset}-{kind}.safetensors", write)

    def _model(self, preset: str = "S", kind: str = "images") -> qj.Model:
        return qj.load(self.model_file(preset, kind))

    def index_file(self, prefer: str) -> Path:
        """An index of texts, with the defaults."""
        texts = functools.partial(self.vectors, "texts", INDEXED_ROWS)
        return self.kept(
            f"{prefer}.index", lambda p: qj.Index.build(texts(), prefer=prefer).save(p)
        )

    def faiss_file(self, prefer: str) -> Path:
        """Faiss's index of the same texts, which probes a sixteenth of its lists."""

        def write(path: Path) -> None:
            index = faiss_index(self.vectors("texts", INDEXED_ROWS), FAISS_CODES[prefer])
            index.nprobe = index.nlist // 16
            faiss.write_index(index, str(path))

        return self.kept(f"{prefer}.faiss", write)

    def indexes(self, prefer: str = "size") -> tuple[qj.Index, Any]:
        """Ours and Faiss's, which the caller may change."""
        peer = faiss.read_index(str(self.faiss_file(prefer)))
        return qj.Index.load(self.index_file(prefer)), peer

    def floor(self, work: str, rows: int, **options: Any) -> float:
        """The seconds of `PRODUCTS` for "encode", "decode" or "train", with preset S."""
        model, search = self.model(), EncodeOptions(**options)
        shape = model.config, model.dim
        precision = search.scoring_precision(*shape) if work != "decode" else "float32"
        megaflop = {
            "encode": flops.encode_megaflop(*shape, search),
            "decode": flops.decode_megaflop(*shape),
            "train": flops.training_megaflop(*shape, search),
        }[work]
        weights = np.ones(model.num_parameters, np.float32)
        fixed = timed_warm(weights.max)[0] + timed_warm(empty_jit())[0]
        return fixed + rows * megaflop / self._rate(precision)

    @staticmethod
    def _product_rate(precision: str) -> float:
        """Megaflop a second."""
        assert hardware.chip().kind == "cpu", "This benchmark counts cores: set JAX_PLATFORMS=cpu."
        square = jnp.ones((1024, 1024), precision)
        product = jax.jit(lambda a: jnp.matmul(a, a, preferred_element_type="float32"))
        return 2e-6 * 1024**3 / timed_warm(lambda: product(square))[0]


def empty_jit() -> Callable[[], Any]:
    """The least that a call of JAX costs."""
    return functools.partial(jax.jit(jnp.negative), jnp.ones(()))


def faiss_index(x: np.ndarray, codes: str, before: str = "", fill: bool = True) -> Any:
    """With 2 √n lists, the fewest that ours takes."""
    index = faiss.index_factory(x.shape[1], f"{before}IVF{round(2 * len(x) ** 0.5)},{codes}")
    clustering = faiss.extract_index_ivf(index).cp
    clustering.min_points_per_centroid = 1  # or it warns
    index.train(x)
    if fill:
        index.add(x)
    return index


def faiss_rq(model: qj.Model, beam_size: int) -> Any:
    """Faiss's RQ with an additive model's codebooks, at its fastest."""
    tables = np.concatenate(
        [model.params["first_codebook"][None], model.params["steps"]["codebook"]]
    )
    tables = tables * np.asarray(model.scale)
    tables[0] += np.asarray(model.mean)
    rq = faiss.ResidualQuantizer(model.dim, len(tables), 8)
    faiss.copy_array_to_vector(tables.ravel(), rq.codebooks)
    rq.is_trained, rq.use_beam_LUT, rq.max_beam_size = True, 1, beam_size
    rq.compute_codebook_tables()
    return rq
