"""Counting what a lowered program would do, by reading its StableHLO."""

import collections
import math
import re

import jax
from jax.extend.mlir import ir
from jax.interpreters import mlir


def lowered_for(platform, function, *args):
    """As an export, which holds no native kernel that we could not count."""
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()
    return ir.Module.parse(text, mlir.make_ir_context())


def _shape(value):
    return list(getattr(value.type, "shape", ()))


def _trips(loop):
    """The constant that a scan counts up to; 1 for a loop that stops by itself."""
    steps = list(loop.regions[0].blocks[0].operations)
    if len(steps) > 1 and steps[-2].operation.name == "stablehlo.compare":
        bound = steps[-2].operands[1].owner
        if found := re.search(r"stablehlo.constant dense<(\d+)>", str(bound).splitlines()[0]):
            return int(found[1])
    return 1


def work(module, rare=True):
    """Multiply-adds, scattered and computed numbers, and loop trips. `rare` counts every branch."""
    functions = {op.name.value: op for op in module.body.operations if hasattr(op, "entry_block")}
    seen = {}

    def of_function(name):
        if name not in seen:
            seen[name] = of_block(functions[name].entry_block)
        return seen[name]

    def of_block(block):
        total = collections.Counter()
        for op in block.operations:
            name = op.operation.name
            size = sum(math.prod(_shape(result)) for result in op.results)
            if name == "func.call":
                total += of_function(op.attributes["callee"].value)
            elif name == "stablehlo.while":
                body = of_block(op.regions[1].blocks[0]) + collections.Counter(trips=1)
                total += collections.Counter({k: v * _trips(op) for k, v in body.items()})
            elif name == "stablehlo.case":
                for region in list(op.regions)[: None if rare else 1]:
                    total += of_block(region.blocks[0])
            elif name == "stablehlo.dot_general":
                numbers = str(op.attributes["dot_dimension_numbers"])
                axes = re.findall(r"lhs_contracting_dimensions = \[(.*?)\]", numbers)
                inner = [_shape(op.operands[0])[int(i)] for a in axes for i in a.split(",")]
                total["multiply_adds"] += size * math.prod(inner)
            elif name == "stablehlo.scatter":
                total["scattered"] += math.prod(_shape(op.operands[-1]))
            else:
                total["computed"] += size
        return total

    return of_function("main")
