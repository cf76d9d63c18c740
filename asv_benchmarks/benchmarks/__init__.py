"""The asv suite. With FASTARRAY_BENCH_TINY=1 every case is tiny, to check that it runs."""
