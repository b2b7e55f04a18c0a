"""The paper's equations. They broadcast as NumPy does, so they run without the strict modes."""

from baselines import plain
from qinco2_jax import hardware
from qinco2_jax.codec import modes


def _for_any_chip(function):
    """The equations are the same for each, but `jit` would trace them again."""

    def call(*arguments, **options):
        with modes.usual(), hardware.targeting(None):
            return function(*arguments, **options)

    return call


encode, decode = _for_any_chip(plain.encode), _for_any_chip(plain.decode)
