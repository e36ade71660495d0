"""Programs keep working, and stored data keeps opening. Add to the two files; never change them."""

import base64
import dataclasses
import enum
import inspect
import json
import pickle

import jax
import numpy as np
import pytest

import jaxsketch as jsk
import jaxsketch.lineax
from tests.helpers import ROOT, assert_close, run_python

GOLDEN = json.loads((ROOT / "tests/golden.json").read_text())


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [
        p.replace(annotation=p.empty, default=getattr(p.default, "__name__", p.default))
        if callable(p.default) and p.default is not p.empty
        else p.replace(annotation=p.empty)
        for p in parameters
    ]
    return f"{name}{inspect.Signature(bare)}"


def describe(name, value):
    if inspect.isroutine(value):
        yield signature(name, value)
    elif inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif value is jaxsketch.lineax.SketchedLstsq:  # Its methods are lineax's to define.
        yield signature(name, value.__init__)
    elif inspect.isclass(value) and issubclass(value, tuple):  # Its order is public too.
        yield f"{name}({', '.join(value._fields)})"
    elif inspect.isclass(value):
        for member in {*dir(value), *(field.name for field in dataclasses.fields(value))}:
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(value, member, None))
    else:
        yield name


def public_api():
    return sorted([*describe("jsk", jsk), *describe("jsk.lineax", jaxsketch.lineax)])


def test_public_names_and_signatures():
    assert public_api() == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_import_has_no_side_effects():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxsketch
assert before.items() <= jax.config.values.items()
optional = {"lineax", "equinox", "optax", "matplotlib", "pandas", "sklearn", "tqdm"}
assert not optional & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)  # JAX refuses this once a backend has started.
assert jax.device_count() == 3
"""
    run = run_python("-W", "error", "-c", program)
    assert run.returncode == 0, run.stderr


def fingerprint(S):
    """Numbers that every entry of S moves."""
    matrix = np.asarray(S.todense())
    return (matrix.real + 2 * matrix.imag) @ np.cos(np.arange(S.shape[1]) ** 2)


def draw(case):
    key = jax.random.key(2026, impl=case.get("key", "threefry2x32"))
    return jsk.FAMILIES[case["family"]](key, *case["shape"], **case["options"])


def test_every_family_has_golden_values():
    assert {case["family"] for case in GOLDEN["families"]} == set(jsk.FAMILIES)


@pytest.mark.parametrize("case", GOLDEN["families"], ids=lambda case: case["family"])
def test_a_key_and_a_stored_dict_give_the_same_matrix_for_ever(case):
    assert_close(fingerprint(draw(case)), case["fingerprint"], 1e-12)
    assert_close(fingerprint(jsk.Sketch.from_dict(case["stored"])), case["fingerprint"], 1e-12)


def test_a_version_1_pickle_of_a_compound_sketch_opens():
    S = pickle.loads(base64.b64decode(GOLDEN["compound"]["pickle"]))
    assert_close(fingerprint(S), GOLDEN["compound"]["fingerprint"], 1e-12)
