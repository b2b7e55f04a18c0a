"""A network of one's own: the reconstruction so far gates a linear map of the codeword.

Train it as you would the paper's. Each command that reads the model needs the same `--plugin`.

    launch/run.sh experiments/train.py --flagfile=experiments/configs/sift_s8_gated.flags \\
      --train_data=data/sift/learn.npy --workdir=runs/gated

In Python, import this file, and use `qj.ModelConfig(network="gated")`.
"""

import flax.linen as nn
import jax

import qinco2_jax as qj


@qj.register_network("gated")
class Gated(nn.Module):
    """With h = relu(W x̂), it adds Down(tanh(G h) * Up c) + Shift h to the codeword c."""

    config: qj.ModelConfig

    @nn.compact
    def __call__(self, codeword: jax.Array, context: jax.Array) -> jax.Array:
        dim, width = codeword.shape[-1], self.config.hidden_dim
        hidden = nn.relu(nn.Dense(width, name="read")(context))
        gates = nn.tanh(nn.Dense(width, name="gates")(hidden))
        gated = gates * nn.Dense(width, use_bias=False, name="up")(codeword)
        # The last layers start at zero, so a new model is exactly a residual quantizer.
        down = nn.Dense(dim, use_bias=False, kernel_init=nn.initializers.zeros, name="down")
        shift = nn.Dense(dim, use_bias=False, kernel_init=nn.initializers.zeros, name="shift")
        return down(gated) + shift(hidden)
