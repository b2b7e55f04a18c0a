"""The matrix products that coding performs for each vector, counted from the shapes.

Terms that are tabulated for each codeword are left out, since all vectors share them.
"""

from qinco2_jax.codec import forms
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.plan import EncodeOptions, folds, plan_beam


def decode_megaflop(config: ModelConfig, dim: int) -> float:
    """One candidate and one context for each step that has a network."""
    context, candidate = _products(config, dim)
    return 2e-6 * (context + candidate) * (config.network_width - 1)


def encode_megaflop(config: ModelConfig, dim: int, options: EncodeOptions) -> float:
    """For a model whose pre-selector, if it has one, is a plain codebook."""
    plans = plan_beam(config, options)
    hypothesis, candidate = _products(config, dim)
    if forms.current().may_fold and folds(plans) and config.num_blocks:
        up_projection = (config.embed_dim or dim) * config.hidden_dim
        hypothesis, candidate = hypothesis + up_projection, candidate - up_projection
    if config.preselector_blocks is not None:
        hypothesis += config.codebook_size * dim
    steps = sum(plan.beam_in * hypothesis + plan.candidates * candidate for plan in plans)
    if options.product_steps(config):  # a rotation and a codebook's worth, for each finalist
        steps += (plans[-1].beam_out if plans else 1) * dim * (dim + config.codebook_size)
    return 2e-6 * (config.codebook_sizes[0] * dim + steps)


def training_megaflop(config: ModelConfig, dim: int, options: EncodeOptions) -> float:
    """Each sample is encoded, and then passes forwards and backwards."""
    return encode_megaflop(config, dim, options) + 3 * decode_megaflop(config, dim)


def _products(config: ModelConfig, dim: int) -> tuple[int, int]:
    """Multiplications for a reconstruction's term, and for the network after it."""
    if not config.has_network:
        return 0, 0
    embed = config.embed_dim or dim
    blocks = 2 * config.num_blocks * embed * config.hidden_dim
    return dim * embed, blocks + dim * embed * (embed != dim)
