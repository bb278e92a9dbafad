"""Choose a history, a tile width and a thread count that fit in memory."""

from dataclasses import dataclass, replace

from fastfk.history import storage
from fastfk.history.base import BLOCK
from fastfk.marching.modes import CACHED_STEPS, general_chunk
from fastfk.marching.scheme import Scheme
from fastfk.runtime import memory
from fastfk.runtime.arrays import ceil_div, round_up
from fastfk.runtime.simd import lanes

_FFT_BYTES_PER_WORKER = 1.3e9  # leaves the whole process under 1.5 GB a worker
_POINTS_PER_WORKER = 2**17  # less work than this does not repay a thread
# A tile is as narrow as keeps its kernel calls long: narrow tiles stay in the cache.
_POINTS_PER_CALL = 2**15
_EXPONENTIAL_WIDTH = 32
_TILES_PER_WORKER = 8  # so that workers finish at about the same time


@dataclass(frozen=True)
class Plan:
    history: str
    width: int  # columns that share a working history
    workers: int
    histories: int  # held at once
    history_bytes: int  # of each
    shared_bytes: int

    @property
    def total_bytes(self) -> int:
        return self.histories * self.history_bytes + self.shared_bytes


def output_bytes(saved: int, columns: int, itemsize: int) -> int:
    """The result, and the tables that say where each step goes."""
    return saved * (columns * itemsize + 96)


def make_plan(scheme: Scheme, history: str, workers: int, saved: int) -> Plan:
    output = output_bytes(saved, scheme.columns, scheme.dtype.itemsize)
    kind = history
    if history == "auto":
        fft = _plan(scheme, "fft", workers)
        per_worker = replace(fft, histories=1) if _tiles_take_turns(scheme) else fft
        is_small = per_worker.total_bytes < _FFT_BYTES_PER_WORKER
        is_roomy = is_small and memory.fits(fft.total_bytes + output, share=0.5)
        kind = "fft" if is_roomy else "exponential"

    plan = _plan(scheme, kind, workers)
    while plan.workers > 1 and not memory.fits(plan.total_bytes + output):
        plan = _plan(scheme, kind, plan.workers // 2)
    request = f"history={history!r} with steps={scheme.steps} and {scheme.columns} nodes"
    remedy = "fewer nodes or times in t_eval" if kind == "exponential" else "history='exponential'"
    memory.require(plan.total_bytes + output, request, f"use {remedy}")
    return plan


def _tiles_take_turns(scheme: Scheme) -> bool:
    return scheme.is_diagonal and not scheme.problem.source_terms.functions


def _plan(scheme: Scheme, history: str, workers: int) -> Plan:
    columns, itemsize, line = scheme.columns, scheme.dtype.itemsize, lanes(scheme.dtype)

    def history_bytes(width: int) -> int:
        return itemsize * storage(history, scheme.steps, scheme.order, round_up(width, line))

    # The weights and their spectra, and some copies of the fields.
    shared = itemsize * (16 * columns + (0 if history == "exponential" else 3 * scheme.steps))
    if not scheme.is_diagonal:
        if scheme.tempering.rate.ndim:  # each node has tables of its own
            shared += itemsize * columns * (8 * BLOCK + min(scheme.steps, 2**18) // BLOCK)
        return Plan(history, columns, 1, 1, history_bytes(columns), shared)

    steps_per_call = scheme.steps if _tiles_take_turns(scheme) else general_chunk(scheme)
    width = ceil_div(_POINTS_PER_CALL, steps_per_call)
    if history == "exponential" and scheme.steps > CACHED_STEPS:
        # Each tile now evaluates the source again, so let more modes share that.
        width = max(width, min(_EXPONENTIAL_WIDTH, columns // (_TILES_PER_WORKER * workers)))
    width = min(round_up(width, line), columns)
    tiles = ceil_div(columns, width)
    workers = min(workers, tiles, ceil_div(scheme.steps * columns, _POINTS_PER_WORKER))
    if _tiles_take_turns(scheme):
        return Plan(history, width, workers, workers, history_bytes(width), shared)
    source = itemsize * steps_per_call * columns
    return Plan(history, width, workers, tiles, history_bytes(width), shared + source)
