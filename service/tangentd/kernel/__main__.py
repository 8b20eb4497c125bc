"""`python -m tangentd.kernel` fills the cache."""

import os

from tangentd.kernel.loading import load

if __name__ == "__main__":
    os.nice(10)
    load()
