"""The compiled kernels. Without a C compiler they are left out, and NumPy does their work."""

import sys
from pathlib import Path

from setuptools import Extension, setup

KERNELS = Path("astro_ptgrefine/extraction/kernels")
# These let loops be vectorised, and unlike -ffast-math they keep NaN and infinity. With -O3, GCC 12
# fuses the loops of the filter, and then leaves them scalar.
FLAGS = [
    "-O2",
    "-ftree-vectorize",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-wrapv",
]

library = Extension(
    "astro_ptgrefine.extraction.kernels._library",
    sources=sorted(path.as_posix() for path in KERNELS.glob("*.c")),
    depends=sorted(path.as_posix() for path in KERNELS.glob("*.h")),
    extra_compile_args=["/std:c11"] if sys.platform == "win32" else FLAGS,
    libraries=[] if sys.platform == "win32" else ["m"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[library], options={"bdist_wheel": {"py_limited_api": "cp311"}})
