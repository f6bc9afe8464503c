"""Traces a function of flat tensors into one graph and has Inductor write its kernels."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch._dynamo.source import ConstantSource
from torch._inductor import config
from torch._inductor.debug import DebugContext
from torch._inductor.decomposition import select_decomp_table
from torch._inductor.graph import GraphLowering
from torch._inductor.virtualized import V
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv

from torchirt.engine import lowering
from torchirt.engine.signature import Signature
from torchirt_kernels import fusion

_SETTINGS = {
    "cpp.dynamic_threads": True,
    "cpp.enable_tiling_heuristics": False,  # it would leave every loop with a gather scalar
    "cpp.max_horizontal_fusion_size": 64,
    "assert_indirect_indexing": False,
    "size_asserts": False,
    "alignment_asserts": False,
    "unroll_reductions_threshold": 5,
}


class Generated(NamedTuple):
    """A Python module whose `call` runs the kernels, and the condition on the free sizes under which it is right."""

    source: str
    guard: str


def _drop_repeats(graph: fx.Graph) -> None:
    """Merge equal nodes, so that steps may each derive what they need from the state."""
    seen: dict[tuple[Any, str], fx.Node] = {}
    for node in list(graph.nodes):
        if node.op == "call_function" and "empty" not in str(node.target):
            first = seen.setdefault((node.target, repr((node.args, node.kwargs))), node)
            if first is not node:
                node.replace_all_uses_with(first)
                graph.erase_node(node)
    graph.eliminate_dead_code()


def generate(function: Callable[[Sequence[Tensor]], Sequence[Tensor]], signature: Signature) -> Generated:
    """Write kernels for `function`. The module's `call` takes the free sizes and then the tensors, in one list."""
    shapes = ShapeEnv(duck_shape=False)
    sizes = []
    for index, hint in enumerate(signature.hints):
        source = ConstantSource(f"size{index}")
        symbol = shapes.create_symbol(hint, source, dynamic_dim=DimDynamic.DYNAMIC)
        sizes.append(shapes.create_symintnode(symbol, hint=hint, source=source))
    mode = FakeTensorMode(shape_env=shapes)
    with mode:
        tensors = [
            torch.empty([sizes[~size] if size < 0 else size for size in shape], dtype=dtype, device=signature.device)
            for dtype, shape in signature.tensors
        ]
    inputs = [*sizes, *tensors]

    def flat(*arguments: Any) -> tuple[Tensor, ...]:
        with fusion.tracing(lowering.record):
            # `call` is told nothing about strides, and these outputs are its next inputs.
            return tuple(output.contiguous() for output in function(arguments[len(sizes) :]))

    # Planning for two threads splits each loop by lane alone, which keeps a lane's data in one core's cache.
    settings = _SETTINGS | {"cpp.threads": 64 if signature.wide else 2}
    with config.patch(settings), lowering.vector_bitcasts(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        module = make_fx(flat, select_decomp_table(), tracing_mode="symbolic")(*inputs)
        _drop_repeats(module.graph)
        outputs = module.graph.output_node()
        outputs.meta["user_visible_output_idxs"] = list(range(len(outputs.args[0])))
        outputs.meta["original_output_strides"] = [node.meta["val"].stride() for node in outputs.args[0]]
        module.recompile()
        graph = GraphLowering(module, example_inputs=inputs, shape_env=shapes, is_inference=True)
        with V.set_fake_mode(mode), V.set_graph_handler(graph), V.set_extern_kernel_nodes([]), DebugContext():
            graph.run(*inputs)
            code, _ = graph.codegen()
    if graph.constants:
        raise RuntimeError("a sweep must take every tensor as an input, and this one makes a constant of its own")
    return Generated(code.value, shapes.produce_guards_expression(sizes) or "True")
