import functools
import ssl

import botocore.session
import pytest

import qinco2_jax as qj
from qinco2_jax.host import batches

_shared_loader = functools.cache(botocore.session.create_loader)


@pytest.fixture(autouse=True)
def one_description_of_s3(monkeypatch):
    """Each test's client would parse botocore's JSON files again, which takes longer than most."""
    monkeypatch.setattr(botocore.session, "create_loader", _shared_loader)


@pytest.fixture(autouse=True)
def no_certificates(monkeypatch):
    """Each client would also parse all the certificates, though our servers use plain HTTP."""
    monkeypatch.setattr(ssl.SSLContext, "load_verify_locations", lambda *_, **__: None)


@pytest.fixture
def small_batches(monkeypatch):
    """So that a few hundred rows are coded in several blocks."""
    monkeypatch.setattr(batches, "batch_for", lambda *_: 256)


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    """It loads more quickly than the folder at `model_path`."""
    path = tmp_path_factory.mktemp("saved") / "model.safetensors"
    qj.save(model, path)
    return path
