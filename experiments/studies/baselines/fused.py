"""A trial of a fused kernel: the nearest of many centroids, with no scores written to memory.

It is written in Pallas's Mosaic GPU, for Hopper GPUs and JAX 0.11 or later. It takes bfloat16
centroids of 128 dimensions, and numbers of points and centroids that are multiples of 128.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qinco2_jax.codec.nearness import Codewords

BLOCK = 128  # points, and centroids, of one product


def is_available() -> bool:
    """Whether this machine can run the kernel."""
    is_hopper = getattr(jax.local_devices()[0], "compute_capability", None) == "9.0"
    return is_hopper and jax.__version_info__ >= (0, 11)


def nearest(centroids: Codewords, points: Array) -> Array:
    """Each point's nearest centroid. The kernel finds its block, which is then scored again."""
    doubled = (2 * points).astype(centroids.vectors.dtype)
    blocks = _best_blocks(doubled, *centroids[:2]).astype(jnp.int32)
    vectors, squares = (a.reshape(-1, BLOCK, *a.shape[1:])[blocks] for a in centroids[:2])
    scores = (vectors.astype("f4") * doubled[:, None].astype("f4")).sum(axis=-1) - squares
    return blocks * BLOCK + scores.argmax(axis=1)


def _best_blocks(doubled: Array, vectors: Array, squares: Array) -> Array:
    from jax.experimental import pallas as pl
    from jax.experimental.pallas import mosaic_gpu

    gpu: Any = mosaic_gpu  # its signatures differ in the earlier releases that mypy may see
    count, dim = doubled.shape
    tiled = (gpu.TilingTransform((8, 64)), gpu.SwizzleTransform(128))

    def body(points: Any, vectors: Any, squares: Any, output: Any, own: Any, arrived: Any) -> None:
        rows = pl.ds(jax.lax.axis_index("points") * BLOCK, BLOCK)
        gpu.copy_gmem_to_smem(points.at[rows], own, arrived)
        gpu.barrier_wait(arrived)

        def add_block(number: Any, block: Any, block_squares: Any, state: Any) -> Any:
            def multiply(total: Any) -> Array:
                gpu.wgmma(total, own, block.transpose((1, 0)))
                return total[...]

            scores = pl.run_scoped(multiply, gpu.ACC((BLOCK, BLOCK), jnp.float32))
            biases = gpu.load(block_squares, layout=gpu.Layout.WGMMA.reduce(0))
            highest = (scores - jax.lax.broadcast_in_dim(biases, scores.shape, [1])).max(axis=1)
            best, where = state
            where = jnp.where(highest > best, number[0].astype("f4"), where)
            return jnp.maximum(best, highest), where

        def full(value: float) -> Array:
            return gpu.layout_cast(jnp.full(BLOCK, value, "f4"), gpu.Layout.WGMMA.reduce(1))

        output[rows] = gpu.emit_pipeline(
            add_block,
            grid=(vectors.shape[0] // BLOCK,),
            in_specs=[
                gpu.BlockSpec((BLOCK, dim), lambda number: (number, 0), transforms=tiled),
                gpu.BlockSpec((BLOCK,), lambda number: (number,)),
            ],
            max_concurrent_steps=2,
            init_carry=(full(-jnp.inf), full(0)),
        )(vectors, squares)[1]

    return gpu.kernel(
        body,
        out_type=jax.ShapeDtypeStruct((count,), jnp.float32),
        scratch_types=[gpu.SMEM((BLOCK, dim), doubled.dtype, transforms=tiled), gpu.Barrier()],
        grid=(count // BLOCK,),
        grid_names=("points",),
        compiler_params=gpu.CompilerParams(lowering_semantics=gpu.LoweringSemantics.Lane),
    )(doubled, vectors, squares)
