"""Compile a table of programs for a TPU v5e, offline and with no chip. Nothing is run or timed."""

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from experiments.harness.results import write_atomically
from experiments.tpu import offline, report
from experiments.tpu.programs import BUDGETED, PROGRAMS

_NO_NAMESPACE = "`unshare` cannot make a network namespace here, and the compiler must run in one."


def _path(out: Path, platform: str) -> Path:
    return out / f"compiled-{platform}.json"


def _stored(out: Path, platform: str) -> dict[str, Any]:
    path = _path(out, platform)
    found = json.loads(path.read_text()) if path.exists() else {}
    return {name: found[name] for name in PROGRAMS if name in found}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.tpu", description=__doc__)
    add = parser.add_argument
    add("only", nargs="*", help="compile those whose name holds one of these; keep the others")
    add("--check", action="store_true", help="hold a few to budgets for memory and code")
    add("--platform", choices=("tpu", "cuda"), default="tpu", help="cuda compiles for an A100")
    add("--jobs", type=int, choices=range(1, 9), default=2, help="compilers at once (default: 2)")
    add("--out", type=Path, default=Path("results"), help="the output folder (default: results)")
    args = parser.parse_args()
    every = BUDGETED if args.check else list(PROGRAMS)
    names = [name for name in every if any(part in name for part in args.only or [""])]
    if not names:
        parser.error(f"no program matches; they are: {'; '.join(every)}")
    if (prefix := offline.isolation()) is None:
        print(f"{'Skipped' if args.check else 'Stopped'}: {_NO_NAMESPACE}", file=sys.stderr)
        sys.exit(not args.check)

    def compiled(name: str) -> Any:
        sides = () if args.check else ("peer",)
        return offline.run(prefix, "experiments.tpu.worker", args.platform, name, *sides)

    found, faults = {} if args.check else _stored(args.out, args.platform), []
    with ThreadPoolExecutor(args.jobs) as pool:
        for name, done in zip(names, pool.map(compiled, names), strict=True):
            print(name, flush=True)
            if done.returncode:
                faults.append(f"{name} did not compile:\n{done.stderr[-2000:]}")
                found.pop(name, None)
                continue
            found[name] = json.loads(done.stdout.splitlines()[-1])
            if args.check:
                faults += report.overruns(name, found[name]["ours"])
            else:
                content = json.dumps(found, indent=1).encode()
                write_atomically(_path(args.out, args.platform), content)

    both = (found, {}) if args.check else (_stored(args.out, each) for each in ("tpu", "cuda"))
    print(f"\n{report.table(*both)}")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
