"""The time and peak memory of reading clean text tables, beside astropy's own readers."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

ROWS = 500_000
MEASURE = """
import re, sys, time
from astropy.table import Table
from astro_ptgrefine.io.tables import read_table
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
path, form = sys.argv[1:]
before, start = peak(), time.process_time()
Table.read(path, format=form, guess=False) if form else read_table(path)
print(f"{time.process_time() - start:6.2f} s {peak() - before:5.0f} MB", end="")
"""


def main():
    rng = np.random.default_rng(0)
    table = Table({"name": [f"s{i}" for i in range(ROWS)], "id": np.arange(ROWS)})
    for name in ("ra", "dec", "mag"):
        table[name] = np.ma.masked_less(rng.uniform(0, 80, ROWS).round(8), 0.1)
    print(f"{f'{ROWS:,} rows':14}{'astro_ptgrefine':>17}{'astropy':>17}")
    with tempfile.TemporaryDirectory() as folder:
        for form in ("ascii.csv", "ascii.tab", "ascii.basic", "ascii.ecsv"):
            table.write(path := Path(folder, form), format=form)
            commands = ([sys.executable, "-c", MEASURE, path, reader] for reader in ("", form))
            print(f"{form:14}", *(subprocess.check_output(c, text=True) for c in commands), sep="")


if __name__ == "__main__":
    main()
