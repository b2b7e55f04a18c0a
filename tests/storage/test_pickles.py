"""What users pickled with earlier versions still opens, and gives what it gave then."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qinco2_jax as qj

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("name", ["0.1.0-a", "0.1.0-b", "0.2.0", "0.3.0-a", "0.3.0-b"])
def test_models_decoders_and_indexes(name):
    """Each file has the pickles' bytes, and the results of the version that made them."""
    stored = np.load(RELEASED / f"pickles/{name}.npz")
    model, additive, pairwise = (
        pickle.loads(stored[kind].tobytes()) for kind in ("model", "additive", "pairwise")
    )
    assert_allclose(qj.decode(model, stored["codes"]), stored["by model"], atol=1e-4)
    assert_allclose(additive.decode(stored["codes"]), stored["by additive"], atol=1e-4)
    assert_allclose(pairwise.decode(stored["codes"]), stored["by pairwise"], atol=1e-4)
    if name != "0.1.0-a":  # whose indexes could not be pickled
        index = pickle.loads(stored["index"].tobytes())
        distances, ids = index.search(stored["queries"], 1)
        assert len(index) == 400
        assert_array_equal(ids, stored["ids"])
        assert_allclose(distances, stored["distances"], rtol=1e-3)


def test_one_pickle_of_many_objects():
    objects = pickle.loads((RELEASED / "v5/objects.pickle").read_bytes())
    for name in ("additive", "pairwise"):
        assert_allclose(objects[name].decode(objects["codes"]), objects[f"by {name}"], atol=1e-5)
    assert isinstance(objects["filter"], qj.Filter) and objects["point"].recall == 0.5
    assert objects["layer"].config == objects["model"].config
    stats = objects["stats"]
    assert_allclose(qj.decode(objects["model"], stats.codes), stats.decoded, atol=1e-4)
