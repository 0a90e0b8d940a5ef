"""Measure speed, start-up, scaling, threads and kernels, and print the tables of docs/performance.md."""

import argparse
import json
import logging
import sys
from pathlib import Path

from benchmarks import kernels, report, scaling, speed, startup, threads
from benchmarks.cases import CASES


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=list(report.TABLES), default=list(report.TABLES))
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--json", type=Path, help="keep the results in this file, and add to those in it")
    parser.add_argument("--plot", type=Path, help="save the plot of speeds here")
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s", force=True)
    logging.getLogger("benchmarks").setLevel(logging.INFO)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)

    results = json.loads(args.json.read_text()) if args.json and args.json.exists() else {}

    def keep(part, found):
        results[part] = found
        if args.json:
            args.json.write_text(json.dumps(results, indent=1))

    for part in args.parts:
        if by_case := {"speed": speed, "startup": startup}.get(part):
            for name in args.cases:
                keep(part, results.get(part, {}) | {name: by_case.measure(name)})
        else:
            keep(part, {"scaling": scaling, "threads": threads, "kernels": kernels}[part].measure())
    for part, found in results.items():
        print(report.TABLES[part](found), end="\n\n")
    if args.plot and "speed" in results:
        report.plot(results["speed"], args.plot)
    wrong = [name for name, found in results.get("speed", {}).items() if any(found[s]["faults"] for s in speed.OURS)]
    if wrong:
        sys.exit(f"Wrong answers for {', '.join(wrong)}")


if __name__ == "__main__":
    main()
