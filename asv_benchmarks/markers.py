"""Print the time and the peak memory of a kernel from a large PLINK .bed file.

Usage: python -m asv_benchmarks.markers [LINES MARKERS]. By default it writes 625 MB to a
temporary folder.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastarray as fa

CHUNK = 5_000


def write_bed(prefix, n_lines, n_markers):
    """Random bytes are valid calls, a quarter of them missing."""
    rng = np.random.default_rng(0)
    with prefix.with_suffix(".bed").open("wb") as file:
        file.write(bytes([0x6C, 0x1B, 0x01]))
        for start in range(0, n_markers, CHUNK):
            file.write(rng.bytes(min(CHUNK, n_markers - start) * -(-n_lines // 4)))
    prefix.with_suffix(".fam").write_text("".join(f"F L{i} 0 0 0 -9\n" for i in range(n_lines)))
    with prefix.with_suffix(".bim").open("w") as file:
        file.writelines(f"1\tM{j}\t0\t{j + 1}\tA\tG\n" for j in range(n_markers))


def main(n_lines=5_000, n_markers=500_000):
    with tempfile.TemporaryDirectory() as folder:
        write_bed(prefix := Path(folder, "panel"), n_lines, n_markers)
        start = time.perf_counter()
        kernel = fa.read_genomic_kernel(prefix.with_suffix(".bed"))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{kernel.shape} in {time.perf_counter() - start:.0f} s; peak {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
