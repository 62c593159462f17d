"""Marks what a search has found, so that a derivative which recomputes its residuals need not search again."""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbeam.numerics.arrays import Tree

CHECKPOINT = "jaxbeam_checkpoint"

_identity = Primitive(CHECKPOINT)
_identity.def_impl(lambda array: array)
_identity.def_abstract_eval(lambda array: array)
mlir.register_lowering(_identity, lambda _, array: [array])
ad.deflinear2(_identity, lambda cotangent, _: [cotangent])
batching.fancy_primitive_batchers[_identity] = lambda _, arrays, axes: (_identity.bind(*arrays), axes[0])


def checkpoint(found: Tree) -> Tree:
    """The same arrays, which have no derivatives. The mark is lost within a loop, a branch or a `jit` not inlined."""
    return jax.tree.map(_identity.bind, jax.lax.stop_gradient(found))


def is_checkpoint(primitive: Primitive, *_: Any, **__: Any) -> bool:
    """It serves as a policy for `jax.checkpoint`."""
    return primitive is _identity
