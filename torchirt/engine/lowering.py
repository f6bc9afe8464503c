"""Teaches Inductor the kernels' marked functions: each becomes one loop body, with its reduction inside.

Left to itself Inductor traces every scalar step as a tensor operation, and writes long or reused results to memory.
For a pass over the responses that multiplies both compile time and run time.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor, fx
from torch._inductor import ir, lowering
from torch._inductor.codegen.cpp import CppVecOverrides
from torch._inductor.codegen.cpp_utils import DTYPE_TO_CPP
from torch._inductor.virtualized import ops
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import _disable_current_modes

from torchirt_kernels import fusion

_RENAMED = {
    "div": "truediv",
    "clamp_max": "minimum",
    "__and__": "bitwise_and",
    "__or__": "bitwise_or",
    "__xor__": "bitwise_xor",
    "__lshift__": "bitwise_left_shift",
    "__rshift__": "bitwise_right_shift",
}
_LOGICAL = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_not": "logical_not"}
_bodies: list[tuple[list[fx.Node], list[fx.Node], fusion.Reduction | None]] = []


@torch.library.custom_op("torchirt::fused", mutates_args=())
def _fused(inputs: list[Tensor], body: int) -> list[Tensor]:
    raise RuntimeError("torchirt::fused exists only to be lowered")


@_fused.register_fake
def _shapes(inputs: list[Tensor], body: int) -> list[Tensor]:
    _, outputs, reduction = _bodies[body]
    shape = list(torch.broadcast_shapes(*(each.shape for each in inputs)))
    if reduction is not None:
        del shape[reduction.dim]
    return [inputs[0].new_empty(shape, dtype=_dtype(output)) for output in outputs]


def _dtype(node: fx.Node) -> torch.dtype:
    dtype: torch.dtype = node.meta["val"].dtype
    return dtype


def record(
    function: Callable[..., fusion.Vector], inputs: fusion.Vector, reduction: fusion.Reduction | None
) -> fusion.Vector:
    """A `fusion.Tracer`: read `function` on scalars, and leave one node in the graph being traced."""
    with _disable_current_modes(), fusion.tracing(None, scalar=True):
        scalars = [torch.ones(1, dtype=each.dtype) for each in inputs]
        graph = make_fx(lambda each: list(function(*each)), _disable_torch_fn_metadata_mode=True)(scalars).graph
    _bodies.append((graph.find_nodes(op="placeholder"), list(graph.output_node().args[0]), reduction))
    outputs: list[Tensor] = torch.ops.torchirt.fused(list(inputs), len(_bodies) - 1)
    return outputs


def _emit(node: fx.Node, value: Callable[[fx.Node], Any]) -> Any:
    """Inductor's scalar operation for one traced ATen call."""
    name = node.target.overloadpacket.__name__  # type: ignore[union-attr]
    name = _RENAMED.get(name, name)
    arguments: list[Any] = list(node.args)
    result = _dtype(node)
    if name == "scalar_tensor":
        return ops.constant(arguments[0], result)
    if name == "view":
        return ops.to_dtype_bitcast(value(arguments[0]), result, _dtype(arguments[0]))
    if name in ("ones_like", "zeros_like"):
        return ops.constant(name == "ones_like", result)
    common = result
    if name in ("lt", "le", "gt", "ge", "eq", "ne"):
        common = torch.result_type(*(each.meta["val"] if isinstance(each, fx.Node) else each for each in arguments))

    def operand(each: Any) -> Any:
        if not isinstance(each, fx.Node):
            return ops.constant(each, common)
        return value(each) if _dtype(each) == common else ops.to_dtype(value(each), common, src_dtype=_dtype(each))

    if name == "where":
        return ops.where(value(arguments[0]), *map(operand, arguments[1:]))
    if name in ("add", "sub", "rsub") and result.is_floating_point:
        # Contracting here, and not in the C++ compiler, rounds the same under any flags.
        for side, each in enumerate(arguments):
            if isinstance(each, fx.Node) and each.target is torch.ops.aten.mul.Tensor and len(each.users) == 1:
                (left, right), other = map(operand, each.args), operand(arguments[1 - side])
                if name == "add":
                    return ops.fma(left, right, other)
                subtracted = (side == 1) == (name == "sub")
                return ops.fma(left, ops.neg(right), other) if subtracted else ops.fma(left, right, ops.neg(other))
    operands = [operand(each) for each in arguments]
    if name in ("_to_copy", "alias", "detach"):
        return operands[0]
    if name == "rsub":
        return ops.sub(*reversed(operands))
    return getattr(ops, _LOGICAL.get(name, name) if result == torch.bool else name)(*operands)


def _loop_body(output: fx.Node, loaders: dict[fx.Node, Any]) -> Callable[[Any], Any]:
    needed, waiting = set(), [output]
    while waiting:
        node = waiting.pop()
        if node not in needed:
            needed.add(node)
            waiting.extend(node.all_input_nodes)
    order = [node for node in output.graph.nodes if node in needed]

    def body(index: Any) -> Any:
        known: dict[fx.Node, Any] = {}
        for node in order:
            known[node] = loaders[node](index) if node in loaders else _emit(node, known.__getitem__)
        return known[output]

    return body


@lowering.register_lowering(torch.ops.torchirt.fused.default, type_promotion_kind=None)
def _lower(inputs: list[Any], body: int) -> list[Any]:
    placeholders, outputs, reduction = _bodies[body]
    inputs = lowering.broadcast_tensors(*inputs)
    loaders = {node: each.make_loader() for node, each in zip(placeholders, inputs, strict=True)}
    results = []
    for output in outputs:
        result = ir.Pointwise.create(
            device=inputs[0].get_device(),
            dtype=_dtype(output),
            inner_fn=_loop_body(output, loaders),
            ranges=list(inputs[0].get_size()),
        )
        if reduction is not None:
            result = lowering.make_reduction(reduction.how)(result, axis=[reduction.dim])
        if reduction is not None or len(output.graph.nodes) > 16:
            result.realize()
        results.append(result)
    return results


@contextlib.contextmanager
def vector_bitcasts() -> Iterator[None]:
    """Reinterpret a whole vector at once. Inductor's C++ does it an element at a time, through memory."""
    scalar = CppVecOverrides.to_dtype_bitcast

    def to_dtype_bitcast(x: Any, dtype: torch.dtype, src_dtype: torch.dtype) -> Any:
        if dtype.itemsize != 4:
            return scalar(x, dtype, src_dtype)
        return f"at::vec::cast<{DTYPE_TO_CPP[dtype]}>({x})"

    with mock.patch.object(CppVecOverrides, "to_dtype_bitcast", staticmethod(to_dtype_bitcast)):
        yield
