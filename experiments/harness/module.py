"""The index as an algorithm of the ann-benchmarks and VIBE harnesses. See docs/integrations.md."""

from typing import Any

import numpy as np

import qinco2_jax as qj

_METRICS = {
    "euclidean": "l2",
    "angular": "cosine",
    "cosine": "cosine",
    "normalized": "cosine",
    "ip": "ip",
}


class Qinco2:
    """It has all the methods of the harnesses' `BaseANN`, and so need not import either.

    Args:
        metric: The harness's name for it.
        code_size: Bytes for each vector.
        exact: Whether to keep the vectors too, and re-rank by them.
        **training: Further arguments of `Index.build`.
    """

    def __init__(
        self, metric: str, code_size: int = 32, exact: bool = False, **training: Any
    ) -> None:
        if metric not in _METRICS:
            raise qj.InputError(f"metric must be one of {', '.join(_METRICS)}, not {metric!r}.")
        self._training: dict[str, Any] = dict(
            training, code_size=code_size, metric=_METRICS[metric]
        )
        self._exact, self.name = exact, f"Qinco2(code_size={code_size}, exact={exact})"
        self.set_query_arguments()

    def fit(self, X: np.ndarray) -> None:
        """Trains on the vectors, adds them, and compiles the search, which is part of building."""
        self._index = qj.Index.build(X, progress=False, **self._training)
        self._originals = X if self._exact else None
        self._index.warm_up(adding=False)

    def set_query_arguments(self, nprobe: int | None = None, shortlist: int | None = None) -> None:
        """The lists to scan, and the candidates to re-rank for every ten results.

        None is the index's own default.
        """
        stage = "exact_shortlist" if self._exact else "pair_shortlist"
        self._settings: dict[str, Any] = {"nprobe": nprobe, stage: shortlist}

    def query(self, v: np.ndarray, n: int) -> np.ndarray:
        """The row numbers of up to `n` neighbours, nearest first."""
        return self._search(v, n)[0]

    def batch_query(self, X: np.ndarray, n: int) -> None:
        """Searches for all at once, and keeps the results."""
        self._results = self._search(X, n)

    def get_batch_results(self) -> list[np.ndarray]:
        """Those of the last `batch_query`."""
        return self._results

    def get_memory_usage(self) -> float:
        """The index's size in kB. The harness takes its rise during `fit`.

        The whole process's would also count what training imported, compiled and used.
        """
        return self.get_additional()["index_bytes"] / 1024 if hasattr(self, "_index") else 0.0

    def get_additional(self) -> dict[str, int]:
        """The index's size, with any vectors that it keeps."""
        kept = 0 if self._originals is None else self._originals.nbytes
        return {"index_bytes": sum(self._index.memory_usage().values()) + kept}

    def done(self) -> None:
        """Frees the index."""
        vars(self).pop("_index", None)

    def __str__(self) -> str:
        return f"{self.name} {self._settings}"

    def _search(self, queries: np.ndarray, n: int) -> list[np.ndarray]:
        lengths = {
            k: v and v * max(n, 10) // 10 for k, v in self._settings.items() if k != "nprobe"
        }
        _, ids = self._index.search(
            queries, n, originals=self._originals, **self._settings | lengths
        )
        return [row[row >= 0] for row in ids]  # a harness would take -1 for the last row
