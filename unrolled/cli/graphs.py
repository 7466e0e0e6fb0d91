"""Keeping an exported program's graph small, since tracing and writing cost time for every node."""

import operator
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Graph, GraphModule, Node

from unrolled.imaging.regularisers.filters import Filters
from unrolled.models import Model
from unrolled.schedules import Coefficients

_IDLE = ("aten.detach_.default", "aten.detach.default", "aten.alias.default")


class _KnownSchedule(nn.Module):
    def __init__(self, values: dict[str, Any]) -> None:
        super().__init__()
        self.values = values

    def forward(self, k: Tensor, level: Tensor | None = None) -> Coefficients:
        return Coefficients(k, **self.values)


def fold_constants(model: Model) -> None:
    """Work out now what no input can change. The model is then fit only for tracing."""
    spec = model.spec
    is_known = not (spec.levels or spec.restart or spec.layer or spec.step)
    for k, layer in enumerate(model.network, 1):
        if is_known and "history" not in layer.schedule.rules:
            c = layer.schedule(torch.tensor(float(k)))
            values = {
                name: float(value)
                for name, value in c._asdict().items()
                if name not in ("k", "own")
            }
            layer.add_module("schedule", _KnownSchedule(values))
        if layer.regulariser is not None and isinstance(layer.regulariser.analysis, Filters):
            bank = layer.regulariser.analysis()
            del layer.regulariser.analysis
            layer.regulariser.analysis = bank


def simplify(program: torch.export.ExportedProgram) -> None:
    for module in program.graph_module.modules():
        if isinstance(module, GraphModule):
            _spell_out_sums(module.graph)
            _drop_idle_nodes(module.graph)
            _merge_repeated_work(module.graph)
            module.recompile()


def follow_the_input(program: torch.export.ExportedProgram) -> None:
    """Have constants and new tensors go to the input's device, so that the program can move."""
    graph, signature, aten = program.graph, program.graph_signature, torch.ops.aten
    inputs = [node for node in graph.nodes if node.op == "placeholder"]
    like = next(node for node in inputs if node.name in signature.user_inputs)
    for node in list(graph.nodes):
        value: Any = node.meta.get("val")
        users = list(node.users)
        if node.target is aten.to.device:
            node.target, node.args, node.kwargs = aten.to.dtype, (node.args[0], value.dtype), {}
        elif "device" in node.kwargs or node.name in signature.inputs_to_lifted_tensor_constants:
            with graph.inserting_before((inputs[-1] if node.op == "placeholder" else node).next):
                sizes = [
                    size
                    if isinstance(size, int)
                    else _added(graph, size, aten.sym_size.int, node, dim)
                    for dim, size in enumerate(value.shape)
                ]
                empty = _added(graph, value, aten.new_empty.default, like, sizes, dtype=value.dtype)
                moved = _added(graph, value, aten.copy.default, empty, node)
            for user in users:
                user.replace_input_with(node, moved)
    program.graph_module.recompile()


def _added(graph: Graph, value: Any, target: Any, *args: Any, **kwargs: Any) -> Node:
    node = graph.call_function(target, args, kwargs)
    node.meta["val"] = value
    return node


def _calls(graph: Graph) -> list[Node]:
    """Those that may go. The program's signature names its outputs, so they stay."""
    outputs = graph.output_node().all_input_nodes
    return [node for node in graph.nodes if node.op == "call_function" and node not in outputs]


def _replace(graph: Graph, node: Node, other: Node) -> None:
    node.replace_all_uses_with(other)
    graph.erase_node(node)


def _spell_out_sums(graph: Graph) -> None:
    """PyTorch traces a sum of sizes within a loop as one call, which it then cannot write."""

    def add(left: Node | int, right: Node | int) -> Node:
        node = graph.call_function(operator.add, (left, right))
        values = [x.meta["val"] if isinstance(x, Node) else x for x in (left, right)]
        node.meta["val"] = values[0] + values[1]
        return node

    for node in _calls(graph):
        if node.target is torch.sym_sum:
            with graph.inserting_before(node):
                _replace(graph, node, reduce(add, node.args[0]))  # type: ignore[arg-type]


def _drop_idle_nodes(graph: Graph) -> None:
    for node in _calls(graph):
        name, source = str(node.target), node.args[0] if node.args else None
        if name == "aten._assert_tensor_metadata.default":
            graph.erase_node(node)
        elif isinstance(source, Node) and (
            name in _IDLE or (name == "aten.to.dtype" and source.meta["val"].dtype == node.args[1])
        ):
            _replace(graph, node, source)


def _merge_repeated_work(graph: Graph) -> None:
    """Each layer works out the same indices and bases."""
    schemas = [getattr(node.target, "_schema", None) for node in graph.nodes]
    if any(schema is not None and schema.is_mutable for schema in schemas):
        return
    first: dict[str, Node] = {}
    for node in _calls(graph):
        twin = first.setdefault(repr((node.target, node.args, node.kwargs)), node)
        if twin is not node and not any(word in str(node.target) for word in ("rand", "clone")):
            _replace(graph, node, twin)
