"""Run every asv benchmark once at a tiny size, timing nothing."""

import importlib
import itertools
import os
import pkgutil

os.environ["FASTARRAY_BENCH_TINY"] = "1"

from asv_benchmarks import benchmarks

KINDS = ("time_", "timeraw_", "peakmem_", "track_")


def suites():
    for found in pkgutil.iter_modules(benchmarks.__path__):
        module = importlib.import_module(f"{benchmarks.__name__}.{found.name}")
        for name, suite in list(vars(module).items()):
            if isinstance(suite, type) and suite.__module__ == module.__name__ and name[0] != "_":
                yield suite


def main():
    ran = skipped = 0
    for suite in suites():
        methods = [name for name in dir(suite) if name.startswith(KINDS)]
        for arguments in itertools.product(*getattr(suite, "params", ())) if methods else ():
            instance = suite()
            try:
                instance.setup(*arguments)
            except NotImplementedError:
                skipped += len(methods)
                continue
            for name in methods:
                getattr(instance, name)(*arguments)
                ran += 1
    print(f"{ran} benchmarks ran; {skipped} do not apply or lack their data.")


if __name__ == "__main__":
    main()
