"""Print the tables of docs/performance.md. Name parts, such as `solver`, to run only those."""

import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version

os.environ["TQDM_DISABLE"] = "1"  # read when tqdm is imported

from harness import HEADER, measure

PAIRS = ("solver", "learning", "projected_search", "free_search", "molecules")
REPORTS = ("inversion", "scaling", "chains", "atoms", "exact", "motion", "learned_xc", "processes")

if __name__ == "__main__":
    chosen = sys.argv[1:] or [*PAIRS, *REPORTS]
    if unknown := set(chosen) - {*PAIRS, *REPORTS}:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(PAIRS + REPORTS)}.")
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn", "numba")]
    print(
        f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()},",
        ", ".join(libraries),
    )
    if paired := [name for name in PAIRS if name in chosen]:
        print(HEADER)
    for name in paired:
        for pair in import_module(name).pairs():
            print(measure(pair), flush=True)
    for name in REPORTS:
        if name in chosen:
            import_module(name).report()
