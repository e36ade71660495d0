"""The tool behind `make tpu`, as far as it goes without the compiler."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsketch as jsk
from experiments.tpu import __main__ as tool
from experiments.tpu import offline, report
from experiments.tpu.estimate import estimate, named_control_flow, owner
from experiments.tpu.programs import BUDGETED, PROGRAMS
from jaxsketch._compiler import machines
from tests.helpers import KEY, ROOT, random

HLO = """
%counted (p: s32[]) -> pred[] {
  %bound = s32[]{:T(128)} constant(7)
  ROOT %less = pred[] compare(%i, %bound), direction=LT
}
%open (p: pred[]) -> pred[] {
  ROOT %flag = pred[] parameter(0)
}
%fused (p: f32[9,4]) -> f32[5,4] {
  ROOT %g = f32[5,4]{1,0} gather(%p, %at)
}
%tile (p: f32[]) -> f32[] {
  %a = f32[] fusion(%p), calls=%open, backend_config={"estimated_cycles":"1500"}
  %b = f32[5,4]{1,0} fusion(%p), calls=%fused
}
%round (p: f32[]) -> f32[] {
  %w = f32[] while(%p), condition=%counted, body=%tile
}
ENTRY %main (p: f32[]) -> f32[] {
  %w = f32[] while(%p), condition=%open, body=%round, metadata={op_name="jit(f)/[refine]/while"}
  %c = f32[] conditional(%p), branch_computations={%open, %tile}, metadata={op_name="[mend]/cond"}
}
"""


@pytest.mark.parametrize(("trips", "tiles"), [({}, 0), ({"refine": 3}, 21), ({"mend": 1}, 1)])
def test_the_estimate_multiplies_by_trips(trips, tiles):
    found = estimate(HLO, trips)
    assert found.milliseconds == pytest.approx(tiles / 1000)
    assert found.unrated.get("gather", 0) == 20 * tiles


def test_the_trips_name_loops_that_exist_and_a_solve_takes_them():
    A, b = random((20_000, 140), dtype=np.float32), random((20_000,), dtype=np.float32)
    with machines.traced_for(machines.TPU), named_control_flow():
        compiled = jax.jit(jsk.lstsq).lower(KEY, A, b).compile()
    trips = PROGRAMS[BUDGETED[0]].trips
    assert trips.keys() <= set(map(owner, compiled.as_text().splitlines()))
    fit = compiled(KEY, A, b)
    assert fit.converged and fit.steps == trips["refine"]
    assert np.allclose(fit.x, np.linalg.lstsq(np.float64(A), np.float64(b))[0], atol=1e-6)


def test_a_budget_can_be_exceeded():
    ours = {"code": 39e6, "spare": 499e6, "operand": 2e9}
    assert not list(report.overruns("fit", ours))
    assert list(report.overruns("fit", ours | {"code": 41e6, "spare": 501e6})) == [
        "fit: code is 41 MB, above 40 MB.",
        "fit: spare is 501 MB, above 500 MB.",
    ]


@pytest.mark.parametrize(("flags", "word", "code"), [([], "Stopped", 1), (["--check"], "Skip", 0)])
def test_with_no_namespace_it_compiles_nothing(flags, word, code, monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(offline, "run", lambda *_: pytest.fail("It ran the compiler."))
    monkeypatch.setattr(sys, "argv", ["tpu", *flags])
    with pytest.raises(SystemExit) as stop:
        tool.main()
    assert stop.value.code == code and capsys.readouterr().err.startswith(word)


def test_the_worker_refuses_to_start_by_itself():
    """It asks for a platform that has no plugin, so not even a failure here reaches a network."""
    command = [sys.executable, "-m", "experiments.tpu.worker", "cuda", BUDGETED[0]]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and "make tpu" in done.stderr
