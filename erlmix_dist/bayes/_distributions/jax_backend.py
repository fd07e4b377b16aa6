"""Rewrites that run only when PyTensor compiles for JAX, so that JAX is never imported here."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from erlmix_dist.bayes._distributions import stock
from erlmix_dist.bayes._distributions.callback import WithGradient
from erlmix_dist.bayes._distributions.ops import LogTerms, PullBack, Quantiles


@functools.cache
def _teach_jax_quantiles() -> None:
    """Drawing needs no gradient, so JAX can call back to the kernel."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(Quantiles)
    def convert(op: Quantiles, **_: Any) -> Any:
        def invert(*inputs: Any) -> Any:
            return op.function(False)(*(np.array(x, np.float64) for x in inputs)).astype(
                inputs[0].dtype
            )

        def call(*inputs: Any) -> Any:
            shape = jax.ShapeDtypeStruct(inputs[0].shape, inputs[0].dtype)
            return jax.pure_callback(
                invert, shape, *jax.lax.stop_gradient(inputs), vmap_method="sequential"
            )

        return call


@functools.cache
def _teach_jax_callback() -> None:
    """JAX calls back for the value and the gradient, and is told how the one follows the other."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(WithGradient)
    def convert(op: WithGradient, **_: Any) -> Any:
        def evaluate(point: Any) -> Any:
            found = op.evaluate(np.array(point, np.float64))
            return tuple(part.astype(point.dtype) for part in found)

        @jax.custom_jvp
        def call(point: Any) -> Any:
            shapes = tuple(jax.ShapeDtypeStruct(shape, point.dtype) for shape in ((), point.shape))
            return jax.pure_callback(evaluate, shapes, point, vmap_method="sequential")

        @call.defjvp
        def along(points: Any, tangents: Any) -> Any:
            value, gradient = call(points[0])
            return (value, gradient), (gradient @ tangents[0], jax.numpy.zeros_like(gradient))

        return call


@node_rewriter([LogTerms, PullBack, Quantiles, WithGradient])
def _for_jax(fgraph: Any, node: Any) -> list[Any] | None:
    if isinstance(node.op, WithGradient):
        _teach_jax_callback()
        return None
    if isinstance(node.op, Quantiles):
        _teach_jax_quantiles()
        return None
    forward = isinstance(node.op, LogTerms)
    weight = pt.ones_like(node.inputs[0]) if forward else node.inputs[7]
    found = stock.results(node.inputs, weight, node.op.points)[0 if forward else 3 :]
    return [
        pt.specify_shape(new, old.type.shape) for new, old in zip(found, node.outputs, strict=True)
    ]


# After symbolic variables are inlined, and before the general rewrites.
optdb.register("erlmix_for_jax", in2out(_for_jax), "jax", position=0.7, overwrite_existing=True)
