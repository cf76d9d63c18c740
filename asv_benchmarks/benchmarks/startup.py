"""A new process, with compiled kernels already on disk."""

SMALL_FIT = """
import numpy as np, fastarray as fa
y = np.random.default_rng(0).normal(size=(50, 4, 3))
y[::2, 0, 0] = y[::3, 1, 1] = np.nan
fa.fit(y).impute()
"""


class Startup:
    def setup(self):
        exec(SMALL_FIT, {})

    def timeraw_import(self):
        return "import fastarray", "import numpy, scipy.linalg"

    def timeraw_small_fit(self):
        return SMALL_FIT
