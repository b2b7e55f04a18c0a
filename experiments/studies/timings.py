"""Encoding and decoding times, and parameter counts, as in the paper's appendix.

Example:
    python experiments/studies/timings.py --dataset=bigann1m --data_dir=data
"""

from collections.abc import Callable

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study
from qinco2_jax.codec import flops
from qinco2_jax.codec.plan import EncodeOptions

NEURAL: dict[str, tuple[Row, Row]] = {
    "QINCo2-S, A = 8, B = 32": ({}, runner.paper_search(8, 32)),
    "QINCo2-S": ({}, {}),
    "QINCo2-S, effort 0.23": ({}, {"effort": 0.23}),
    "QINCo2-M": ({"preset": "M"}, {}),
    "QINCo2-L": ({"preset": "L"}, {}),
    "QINCo, L = 2": ({"preset": "qinco1", "num_blocks": 2}, {"beam_size": 1}),
    "QINCo, L = 16": ({"preset": "qinco1"}, {"beam_size": 1}),
}


def run(study: Study) -> None:
    x = study.database.read(0, study.size.timed_rows // 4)

    def times(encode: Callable, decode: Callable) -> Row:
        encoding, codes = measuring.timed_warm(lambda: encode(x))
        decode_us = measuring.decoding_us(decode, codes)
        return {"encode_us": 1e6 * encoding / len(x), "decode_us": decode_us}

    def neural(method: str) -> Row:
        architecture, search = NEURAL[method]
        model = study.model(**architecture, train={"max_samples": 0})  # time does not need training
        sizes = {
            "parameters": model.num_parameters,
            "encode_MFLOP": flops.encode_megaflop(model.config, model.dim, EncodeOptions(**search)),
            "decode_MFLOP": flops.decode_megaflop(model.config, model.dim),
        }
        return sizes | times(
            lambda rows: qj.encode_dataset(model, rows, progress=False, **search),
            lambda codes: qj.decode_dataset(model, codes),
        )

    def faiss(method: str) -> Row:
        codec = study.faiss_codec(method, 8)
        return times(codec.sa_encode, codec.sa_decode)

    for method in study.choose(["RQ", "OPQ"]):
        study.measure(faiss, method=f"Faiss {method}")
    for method in study.choose(list(NEURAL)):
        study.measure(neural, method=method)
    costs = ("parameters", "encode_MFLOP", "encode_us", "decode_MFLOP", "decode_us")
    report.write_tables(study.path(".md"), report.table(study.rows, "method", *costs))


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
