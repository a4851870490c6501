"""Judge a range of seeds, list those that were not answered rightly, and print a table."""

import argparse
import json
import logging
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from benchmarks.measure import print_table
from benchmarks.verdicts.trials import DISGUISES, Trial, trial

VERDICTS = "right", "unsolved", "wrong", "crashed"


def run(seeds: range, without: tuple[str, ...], log: Path | None) -> list[Trial]:
    """Return a trial for each seed. Those in the log are read, and the others added to it."""
    lines = log.read_text().splitlines() if log and log.exists() else []
    done = {found.seed: found for found in (Trial(**json.loads(line)) for line in lines)}
    for seed in seeds:
        if seed not in done:
            plain = done.get(seed - seed % DISGUISES)
            done[seed] = trial(seed, without, plain and plain.cost)
            if log:
                with log.open("a") as file:
                    print(json.dumps(asdict(done[seed])), file=file)
        if (found := done[seed]).verdict != "right":
            print(seed, found.verdict, found.reason[:200], f"[{', '.join(found.tags)}]", flush=True)
    return [done[seed] for seed in seeds]


def tally(trials: list[Trial], by_tag: bool) -> Iterator[dict]:
    counts = defaultdict(Counter)
    for found in trials:
        for group in "all", f"truly {found.truth}", *(found.tags + found.notes) * by_tag:
            counts[group][found.verdict] += 1
    for group in sorted(counts, key=lambda group: (group != "all", group.lower())):
        yield {"problems": group} | {verdict: counts[group][verdict] for verdict in VERDICTS}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.verdicts", description=__doc__)
    parser.add_argument("start", nargs="?", type=int, default=0, help="the first seed")
    parser.add_argument("stop", nargs="?", type=int, default=5000, help="one past the last seed")
    parser.add_argument("--log", type=Path, help="a file of results, from which a run resumes")
    parser.add_argument("--without", nargs="*", default=(), help="tags to leave out of the mix")
    parser.add_argument("--by-tag", action="store_true", help="a row for each part of the mix")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    trials = run(range(options.start, options.stop), tuple(options.without), options.log)
    print_table(tally(trials, options.by_tag))
    counts = Counter(found.verdict for found in trials)
    return int(counts["wrong"] + counts["crashed"] > 0 or counts["unsolved"] > len(trials) / 100)


if __name__ == "__main__":
    sys.exit(main())
