"""Rewrites that run only when PyTensor compiles for JAX, so that JAX is never imported here."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from erlmix_dist.bayes._distributions import stock
from erlmix_dist.bayes._distributions.callback import WithGradient
from erlmix_dist.bayes._distributions.ops import (
    IN_PARAMETERS,
    WEIGHT,
    Curvature,
    LogTerms,
    PullBack,
    Quantiles,
    Tensor,
)

if TYPE_CHECKING:
    from jax import Array


@functools.cache
def _teach_jax_quantiles() -> None:
    """Drawing needs no gradient, so JAX can call back to the kernel."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(Quantiles)
    def convert(op: Quantiles, **_: object) -> Callable[..., Array]:
        def invert(*inputs: Array) -> np.ndarray:
            arrays = [np.array(given, np.float64) for given in inputs]
            quantiles = op.function(points=False)(*arrays)
            return np.asarray(quantiles, inputs[0].dtype)

        def call(*inputs: Array) -> Array:
            result_type = jax.ShapeDtypeStruct(inputs[0].shape, inputs[0].dtype)
            constants = jax.lax.stop_gradient(inputs)
            return jax.pure_callback(invert, result_type, *constants, vmap_method="sequential")

        return call


@functools.cache
def _teach_jax_callback() -> None:
    """JAX calls back for the value and the gradient, and is told how the one follows the other."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(WithGradient)
    def convert(op: WithGradient, **_: object) -> Callable[..., tuple[Array, Array]]:
        def evaluate(*inputs: Array) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = op.evaluate(*(np.array(given, np.float64) for given in inputs))
            return value.astype(inputs[0].dtype), gradient.astype(inputs[0].dtype)

        @jax.custom_jvp
        def call(*inputs: Array) -> tuple[Array, Array]:
            point = inputs[0]
            value_type = jax.ShapeDtypeStruct((), point.dtype)
            gradient_type = jax.ShapeDtypeStruct(point.shape, point.dtype)
            result_types = (value_type, gradient_type)
            return jax.pure_callback(evaluate, result_types, *inputs, vmap_method="sequential")

        @call.defjvp
        def with_slopes(
            inputs: tuple[Array, ...], directions: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            value, gradient = call(*inputs)
            slopes = (gradient @ directions[0], jax.numpy.zeros_like(gradient))
            return (value, gradient), slopes

        return call


@node_rewriter([LogTerms, PullBack, Curvature, Quantiles, WithGradient])
def _for_jax(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Stock operations in place of a kernel's outputs, or None where JAX calls back instead."""
    if isinstance(node.op, WithGradient):
        _teach_jax_callback()
        return None
    if isinstance(node.op, Quantiles):
        _teach_jax_quantiles()
        return None
    if isinstance(node.op, LogTerms):
        outputs = stock.results(node.inputs, pt.ones_like(node.inputs[0]), node.op.points)
    elif isinstance(node.op, Curvature):
        outputs = node.op.as_stock(node.inputs)
    else:
        outputs = stock.results(node.inputs, node.inputs[WEIGHT], node.op.points)[IN_PARAMETERS]
    pairs = zip(outputs, node.outputs, strict=True)
    return [pt.specify_shape(new, old.type.shape) for new, old in pairs]


# After symbolic variables are inlined, and before the general rewrites.
optdb.register("erlmix_for_jax", in2out(_for_jax), "jax", position=0.7, overwrite_existing=True)
