"""The compiler's shortcuts give way if Numba renames what they use."""

import os

import pytest

from reference import run_python


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["_data_layout", "_shared_module", "_final_module", "_optimize_functions", "JITCodeLibrary"],
)
def test_a_renamed_attribute_means_the_stock_way(name, tmp_path):
    code = f"""
        import re
        from importlib.machinery import SourceFileLoader

        stock = SourceFileLoader.get_code

        def renamed(self, module):
            if module != "numba.core.codegen":
                return stock(self, module)
            source = re.sub(r"\\b{name}\\b", "{name}_renamed", self.get_source(module))
            return compile(source, self.path, "exec")

        SourceFileLoader.get_code = renamed
        import numpy as np
        from fastfk.runtime.jit import inline, kernel

        @inline
        def square(x):
            return x * x

        @kernel
        def total(values):
            return square(values[0]) + square(values[1])

        print(total(np.array([3.0, 4.0])))
    """
    assert run_python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}) == "25.0\n"
