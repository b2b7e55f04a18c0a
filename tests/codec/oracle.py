"""The paper's equations. They broadcast as NumPy does, so they run without the strict modes."""

from baselines import plain
from qinco2_jax.codec import modes

encode, decode = modes.usual()(plain.encode), modes.usual()(plain.decode)
