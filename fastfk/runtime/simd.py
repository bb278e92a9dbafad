"""Explicit SIMD for kernels: values that fill one cache line, with +, - and *.

A *line* is 8 real or 4 complex *lanes*, each an independent mode or node. A *panel* is PANEL
lines, held in registers. LLVM splits both into whatever vectors the processor has. Its
auto-vectoriser would not keep a panel in registers, and that is where the speed comes from.

Arrays of lines are C-contiguous with shape (count, lanes). Loading from a 1-D array repeats one
number in every lane. Nothing here checks bounds.
"""

import operator
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from fastfk.errors import InputError
from fastfk.runtime.arrays import CACHE_LINE, Array, aligned_zeros, ceil_div


def _panel_size() -> int:
    """Either size runs on any processor, so FASTFK_PANEL lets one machine test both."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    # Eight accumulating registers hide the latency of a multiply-add; more would spill on AVX2.
    size = os.environ.get("FASTFK_PANEL") or ("8" if "+avx512f" in features else "4")
    if size not in ("4", "8"):
        raise InputError(f"FASTFK_PANEL must be 4 or 8, got {size!r}; unset it for the faster one")
    return int(size)


PANEL = _panel_size()

_DOUBLES = CACHE_LINE // 8
_LINE = ir.VectorType(ir.DoubleType(), _DOUBLES)
# Where whole lines would spill from the registers, a kernel takes one *slice* of them at a time.
SLICES = 1 if PANEL == 8 else 2
_SLICE = ir.VectorType(ir.DoubleType(), _DOUBLES // SLICES)
_FUSE = ("contract",)


def lanes(dtype: DTypeLike) -> int:
    return CACHE_LINE // np.dtype(dtype).itemsize


def to_lines(values: Array, dtype: DTypeLike, groups: int | None = None) -> Array:
    """Regroup (rows, columns) as (groups, rows, lanes), padded with zeros."""
    (rows, columns), width = values.shape, lanes(dtype)
    groups = groups or ceil_div(columns, width)
    padded = np.zeros((rows, groups * width), dtype)
    padded[:, :columns] = values
    lines = aligned_zeros((groups, rows, width), dtype)
    lines[...] = padded.reshape(rows, groups, width).swapaxes(0, 1)
    return lines


class Lines(types.Type):
    """Numba's type for a line (count 1) or a panel."""

    def __init__(self, is_complex: bool, count: int) -> None:
        self.is_complex = is_complex
        self.count = count
        super().__init__(f"Lines(complex={is_complex}, count={count})")


@register_model(Lines)
class _LinesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lines: Lines) -> None:
        super().__init__(manager, lines, ir.ArrayType(_LINE, lines.count))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), _DOUBLES), order * (_DOUBLES // len(order)))
    return builder.shuffle_vector(vector, vector, mask)


def _address(context: Any, builder: Any, signature: Any, args: Any, unit: Any, step: int) -> Any:
    """The address of item `args[1] + step` of the array `args[0]`, counted in `unit`s."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    first = builder.gep(builder.bitcast(data, unit.as_pointer()), [index], inbounds=True)
    return builder.gep(first, [index.type(step)], inbounds=True)


def _loader(count: int) -> Any:
    def load(typing_context: Any, array: Any, index: Any) -> Any:
        is_complex = isinstance(array.dtype, types.Complex)
        parts = 1 + is_complex
        unit = _LINE if array.ndim == 2 else ir.VectorType(ir.DoubleType(), parts)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lines = [
                builder.load(_address(context, builder, signature, args, unit, step), align=8)
                for step in range(count)
            ]
            if array.ndim == 1:
                lines = [_shuffle(builder, number, list(range(parts))) for number in lines]
            return cgutils.pack_array(builder, lines)

        return (Lines(is_complex, count)(array, index), generate) if array.layout == "C" else None

    return intrinsic(load)


load = _loader(1)
load_panel = _loader(PANEL)


def _zeros(count: int) -> Any:
    def zeros(typing_context: Any, array: Any) -> Any:
        """Zeros, real or complex as the array is."""
        lines = Lines(isinstance(array.dtype, types.Complex), count)
        return lines(array), lambda context, *_: context.get_constant_null(lines)

    return intrinsic(zeros)


zero_line = _zeros(1)
zero_panel = _zeros(PANEL)


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a line or a panel at array[index]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for step, line in enumerate(cgutils.unpack_tuple(builder, args[2], value.count)):
            builder.store(line, _address(context, builder, signature, args, _LINE, step), align=8)

    return (types.void(array, index, value), generate) if array.layout == "C" else None


def _slice_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    line = builder.bitcast(
        _address(context, builder, signature, args, _LINE, 0), _SLICE.as_pointer()
    )
    return builder.gep(line, [context.cast(builder, args[2], signature.args[2], types.intp)])


@intrinsic
def load_slice(typing_context: Any, array: Any, index: Any, part: Any) -> Any:
    """A line of which only the first lanes count. LLVM drops all work on the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = builder.load(_slice_address(context, builder, signature, args), align=8)
        return cgutils.pack_array(builder, [_shuffle(builder, lanes, list(range(_SLICE.count)))])

    line = Lines(isinstance(array.dtype, types.Complex), 1)
    return (line(array, index, part), generate) if array.layout == "C" else None


@intrinsic
def store_slice(typing_context: Any, array: Any, index: Any, part: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line, first = builder.extract_value(args[3], 0), list(range(_SLICE.count))
        lanes = builder.shuffle_vector(line, line, ir.VectorType(ir.IntType(32), len(first))(first))
        builder.store(lanes, _slice_address(context, builder, signature, args), align=8)

    return (types.void(array, index, part, value), generate) if array.layout == "C" else None


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to bring the line array[index] into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        line = builder.gep(builder.bitcast(data, _LINE.as_pointer()), [args[1]])
        address, flag = builder.bitcast(line, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # to read, and keep, data

    return types.void(array, types.intp), generate


@intrinsic
def flush(typing_context: Any, value: Any) -> Any:
    """Replace subnormal numbers, which some processors handle very slowly, by zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        magnitude = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_LINE, [_LINE]), f"llvm.fabs.v{_DOUBLES}f64"
        )
        smallest, zero = _LINE([sys.float_info.min] * _DOUBLES), _LINE([0.0] * _DOUBLES)
        lines = []
        for line in cgutils.unpack_tuple(builder, args[0], value.count):
            is_tiny = builder.fcmp_ordered("<", builder.call(magnitude, [line]), smallest)
            lines.append(builder.select(is_tiny, zero, line))
        return cgutils.pack_array(builder, lines)

    return value(value), generate


@intrinsic
def larger(typing_context: Any, size: Any, value: Any) -> Any:
    """max(size, |value|) in each lane of two real lines. Compared as integers, NaN is largest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), _DOUBLES)
        old, new = (builder.bitcast(builder.extract_value(line, 0), bits) for line in args)
        new = builder.and_(new, bits([2**63 - 1] * _DOUBLES))
        largest = builder.select(builder.icmp_signed(">", new, old), new, old)
        return cgutils.pack_array(builder, [builder.bitcast(largest, _LINE)])

    return size(size, value), generate


@intrinsic
def swapped(typing_context: Any, value: Any) -> Any:
    """A real line with neighbouring lanes exchanged: the real and imaginary parts of its data."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line = builder.extract_value(args[0], 0)
        order = [i ^ 1 for i in range(_DOUBLES)]
        return cgutils.pack_array(builder, [_shuffle(builder, line, order)])

    return value(value), generate


def _complex_product(builder: Any, a: Any, b: Any, flags: tuple[str, ...]) -> Any:
    index = range(_DOUBLES)
    real = _shuffle(builder, a, [i & ~1 for i in index])
    imaginary = _shuffle(builder, a, [i | 1 for i in index])
    signed = builder.fmul(imaginary, _LINE([-1.0, 1.0] * (_DOUBLES // 2)))
    crossed = builder.fmul(signed, _shuffle(builder, b, [i ^ 1 for i in index]), flags=flags)
    return builder.fadd(builder.fmul(real, b, flags=flags), crossed, flags=flags)


def _define(operators: list[Callable[..., Any]], instruction: str) -> None:
    """Define a lane-wise operator. A line broadcasts against a panel.

    Real and complex values mix only in a product, whose real factor must repeat one number.
    """

    def result_type(a: Any, b: Any) -> Lines | None:
        are_lines = isinstance(a, Lines) and isinstance(b, Lines)
        if are_lines and (instruction == "fmul" or a.is_complex == b.is_complex):
            return Lines(a.is_complex or b.is_complex, max(a.count, b.count))
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (a, b), count = signature.args, signature.return_type.count
        is_complex_product = instruction == "fmul" and a.is_complex and b.is_complex
        emit = _complex_product if is_complex_product else getattr(ir.IRBuilder, instruction)
        left = cgutils.unpack_tuple(builder, args[0], a.count) * (count // a.count)
        right = cgutils.unpack_tuple(builder, args[1], b.count) * (count // b.count)
        lines = [emit(builder, x, y, flags=_FUSE) for x, y in zip(left, right, strict=True)]
        return cgutils.pack_array(builder, lines)

    # An overload would be compiled as a function of its own, for each pair of types.
    for each in operators:
        type_callable(each)(lambda context: result_type)
        lower_builtin(each, Lines, Lines)(generate)


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub, operator.isub], "fsub")
_define([operator.mul], "fmul")
