"""Measure waits, speed, breadth, honesty, start-up, scaling, threads and kernels, and print the manual's tables."""

import argparse
import json
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import breadth, hard, honesty, kernels, peers, report, scaling, speed, startup, threads, waits
from benchmarks.published import MODELS


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=list(report.TABLES), default=list(report.TABLES))
    cases = list(dict.fromkeys([*waits.CASES, *MODELS, *hard.MODELS]))
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--samplers", nargs="+", choices=[*speed.OURS, *peers.PEERS], default=speed.DEFAULT)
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
        if part == "waits":
            for name in filter(waits.CASES.__contains__, args.cases):
                keep(part, results.get(part, {}) | {name: waits.measure(name)})
        elif part == "speed":
            for name in filter(speed.CASES.__contains__, args.cases):
                keep(part, results.get(part, {}) | {name: speed.measure(name, args.samplers)})
        elif part == "breadth":
            for name in filter(MODELS.__contains__, args.cases):
                keep(part, results.get(part, {}) | {name: breadth.measure(name)})
        elif part == "honesty":
            names = [name for name in args.cases if name in hard.MODELS]
            with ProcessPoolExecutor(2) as pool:  # nothing is timed
                keep(part, results.get(part, {}) | dict(zip(names, pool.map(honesty.measure, names), strict=True)))
        else:
            keep(part, {"startup": startup, "scaling": scaling, "threads": threads, "kernels": kernels}[part].measure())
    for part, found in results.items():
        print(report.TABLES[part](found), end="\n\n")
    if args.plot and "speed" in results:
        report.plot(results["speed"], args.plot)
    ours = {name: [found[s] for s in speed.OURS if s in found] for name, found in results.get("speed", {}).items()}
    wrong = [name for name, found in ours.items() if any(result["faults"] for result in found)]
    if wrong:
        sys.exit(f"Wrong answers for {', '.join(wrong)}")


if __name__ == "__main__":
    main()
