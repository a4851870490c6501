"""The lane-keeping example over a million steps of steady wind, with the fault halfway.

Usage: python -m benchmarks.lane_keeping [steps]
"""

import runpy
import sys
import tempfile
import time
from pathlib import Path

if __name__ == "__main__":
    script = str(Path(__file__).parents[1] / "examples" / "lane_keeping.py")
    with tempfile.TemporaryDirectory() as folder:
        sys.argv = [script, folder, *(sys.argv[1:] or ["1000000"])]
        example = runpy.run_path(script, run_name="__main__")
    outputs, told = example["drive"].outputs[0], [None, *example["modes"][:-1].tolist()]
    run, started = example["controller"].start(), time.perf_counter()
    for y, mode in zip(outputs, told, strict=True):
        run.step(y, mode)
    print(f"A step takes {1e3 * (time.perf_counter() - started) / len(told):.3f} ms.")
