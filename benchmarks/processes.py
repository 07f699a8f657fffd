"""Start-up, compilation and the whole study, each in a new process."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from harness import duration, table_header, table_row

MAIN = "import sys; from mlkedft.cli import main; sys.exit(main(sys.argv[1:]))"
LIH = "mk.molecule([3, 1], [0.0, 2.9])"
LOOP = """
import numba, numpy

@numba.njit
def total(values):
    result = 0.0
    for value in values:
        result += value
    return result

total(numpy.ones(500))
"""


def resident_bytes(process: psutil.Process) -> int:
    try:
        return sum(one.memory_info().rss for one in [process, *process.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0


def run(arguments: list[str], cache: Path | None = None) -> tuple[float, float]:
    """Seconds, and the peak megabytes of the process and its workers together."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, "-c", *arguments],
        env=os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {}),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while process.poll() is None:
        peak = max(peak, resident_bytes(process))
        time.sleep(min(0.2, (time.perf_counter() - start) / 100))
    assert process.returncode == 0, f"{arguments} failed"
    return time.perf_counter() - start, peak / 1e6


def first_calls(folder: Path) -> None:
    """Each program with an empty cache, beside the least that any use of numba costs."""
    programs = {
        "A three-line numba loop": LOOP,
        "`solve`, a flat box": "import mlkedft as mk; mk.solve([0.0] * 500, 4)",
        "`solve`, an oscillator (the safe path)": (
            "import mlkedft as mk; mk.solve(mk.Grid(401, 20, -10).x ** 2 / 2, 4, box_length=20)"
        ),
        "`solve_kohn_sham`, LiH": f"import mlkedft as mk; mk.solve_kohn_sham({LIH})",
        "`solve_orbital_free`, LiH": f"import mlkedft as mk; mk.solve_orbital_free({LIH})",
    }
    cold: dict[str, list[float]] = {label: [] for label in programs}
    warm: dict[str, list[float]] = {label: [] for label in programs}
    for turn in range(3):  # taking turns lets a busy spell of the machine hit all alike
        for number, (label, program) in enumerate(programs.items()):
            for times in (cold, warm):
                times[label].append(run([program], folder / f"first_{turn}_{number}")[0])
    print(table_header("First call, in a new process", "Cold cache", "Over the loop", "Warm cache"))
    loop = min(cold["A three-line numba loop"])
    for label in programs:
        first, later = min(cold[label]), min(warm[label])
        print(table_row(label, duration(first), f"{first / loop:.1f}×", duration(later)))


def report() -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        first_calls(folder)
        study = [MAIN, "reproduce", "--out", str(folder / "out")]
        commands = {
            "`import mlkedft`": ["import mlkedft"],
            "`mlkedft reproduce --quick`": [*study, "--quick"],
        }
        print(table_header("In a new process", "Cold cache", "Warm cache", "Peak memory"))
        for number, (label, arguments) in enumerate(commands.items()):
            cache = folder / f"cache_{number}"
            (cold, _), (warm, peak) = run(arguments, cache), run(arguments, cache)
            print(table_row(label, duration(cold), duration(warm), f"{peak:.0f} MB"), flush=True)
        seconds, peak = run(study, cache)
        print(table_row("`mlkedft reproduce`", "", duration(seconds), f"{peak:.0f} MB"))
        parts = json.loads((folder / "out/results.json").read_text())["seconds"]
        print("\nSeconds per section:", ", ".join(f"{key} {value}" for key, value in parts.items()))
