"""Let a kernel call a function that it knows only by its address.

The kernel is then compiled once, and cached, for all the functions that users may bring.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def call_python(typing: Any, identity: Any) -> tuple[Any, Callable[..., Any]]:
    """Take the GIL, and call the object that has this `id`. Its exception leaves the kernel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        result = python.call_function_objargs(builder.inttoptr(arguments[0], python.pyobj), ())
        python.decref(result)
        python.gil_release(gil)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(types.intp), generate


@intrinsic
def call_compiled(typing: Any, address: Any, words: Any) -> tuple[Any, Callable[..., Any]]:
    """Call the C function at this address, which takes a tuple's integers and returns one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(types.intp)
        pointer = builder.inttoptr(
            arguments[0], ir.FunctionType(word, [word] * len(words)).as_pointer()
        )
        return builder.call(pointer, cgutils.unpack_tuple(builder, arguments[1]))

    return types.intp(types.intp, types.UniTuple(types.intp, len(words))), generate
