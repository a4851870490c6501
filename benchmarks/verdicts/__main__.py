"""Judge a range of seeds, list those that were not answered rightly, and print a table.

The exit status is 1 if there was a wrong verdict or an exception.
"""

import argparse
import json
import logging
import signal
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from pathlib import Path
from pprint import pprint

import numpy as np

from benchmarks.measure import print_table
from benchmarks.verdicts.trials import TIME_LIMIT, VERDICTS, Trial, drawn, trial


def run(seeds: range, options: argparse.Namespace) -> list[Trial]:
    """Return a trial for each seed. Those in the log are read, and the others added to it."""
    log = options.log
    lines = log.read_text().splitlines() if log and log.exists() else []
    logged = {found.seed: found for found in (Trial(**json.loads(line)) for line in lines)}
    trials = [logged[seed] for seed in seeds if seed in logged]
    for found in trials:
        report(found)
    pool = ProcessPoolExecutor(options.processes)
    try:
        jobs = [pool.submit(watched, seed, options) for seed in seeds if seed not in logged]
        for job in as_completed(jobs):
            trials.append(found := job.result())
            report(found)
            if log:
                with log.open("a") as file:
                    print(json.dumps(asdict(found)), file=file)
    finally:
        pool.shutdown(cancel_futures=True)
    return trials


def watched(seed: int, options: argparse.Namespace) -> Trial:
    """Judge a seed, and end it as unsolved if a part that has no time limit takes very long."""

    def give_up(*_) -> None:
        raise TimeoutError("the seed took ten times as long as a solve may")

    logging.disable(logging.ERROR)
    if not hasattr(signal, "SIGPROF"):
        return trial(seed, tuple(options.without), options.timelimit)
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, 10 * options.timelimit)
    try:
        return trial(seed, tuple(options.without), options.timelimit)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def report(found: Trial) -> None:
    if found.verdict != "right":
        tags = ", ".join(found.tags)
        print(f"{found.seed} {found.verdict}: {found.reason[:200]} [{tags}]", flush=True)


def tally(trials: list[Trial], by_tag: bool) -> Iterator[dict]:
    counts = defaultdict(Counter)
    for found in trials:
        for group in "all", f"truly {found.truth}", *(found.tags + found.notes) * by_tag:
            counts[group][found.verdict] += 1
    for group in sorted(counts, key=lambda group: (group != "all", group.lower())):
        yield {"problems": group} | {verdict: counts[group][verdict] for verdict in VERDICTS}


def show(seed: int, options: argparse.Namespace) -> Trial:
    """Print one seed's case, truth and disguise, and all that became of it."""
    np.set_printoptions(precision=6, linewidth=100)
    for part in drawn(seed, tuple(options.without)):
        pprint(part, width=100)
    found = trial(seed, tuple(options.without), options.timelimit)
    for name, value in asdict(found).items():
        print(f"{name}: {value}")
    return found


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.verdicts", description=__doc__)
    parser.add_argument("start", nargs="?", type=int, default=0, help="the first seed")
    parser.add_argument("stop", nargs="?", type=int, default=2000, help="one past the last seed")
    parser.add_argument("-j", "--processes", type=int, default=1, help="how many run at once")
    parser.add_argument("--show", type=int, metavar="SEED", help="print all about one seed instead")
    parser.add_argument("--timelimit", type=float, default=TIME_LIMIT, help="seconds for a solve")
    parser.add_argument("--log", type=Path, help="a file of results, from which a run resumes")
    parser.add_argument("--without", nargs="*", default=(), help="tags to leave out of the mix")
    parser.add_argument("--by-tag", action="store_true", help="a row for each feature")
    options = parser.parse_args(arguments)
    if options.show is not None:
        trials = [show(options.show, options)]
    else:
        trials = run(range(options.start, options.stop), options)
        print_table(tally(trials, options.by_tag))
        print(f"\n{np.mean([found.seconds for found in trials]):.2f} CPU seconds for each seed")
    return int(any(found.verdict in ("wrong", "exception") for found in trials))


if __name__ == "__main__":
    sys.exit(main())
