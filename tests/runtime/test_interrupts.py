"""Ctrl-C while Numba loads or compiles stops the call, and leaves the process fit for the next."""

import os
import signal

import numba
import pytest
from numba.core import event

import fastfk as fk
from fastfk.runtime import deferral
from fastfk.runtime.jit import inline
from reference import run_python

INTERRUPTED = """
    import math, signal, sys
    import fastfk as fk

    signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupt(frame, event, _):
        # As this module ends, with its registrations made.
        if (event, frame.f_code.co_name) == ("return", "<module>"):
            if frame.f_globals.get("__name__") == {module!r}:
                sys.setprofile(None)
                signal.raise_signal(signal.SIGINT)

    def run():
        return {call}

    {before}
    sys.setprofile(interrupt)
    try:
        run()
    except KeyboardInterrupt:
        print("stopped")
    assert abs(run() - 1 / math.gamma(1.5)) < 1e-6
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""
OURS = "fk.derivative([0, 1], 1, 0.5)[-1]"
THEIRS = "fk.derivative(ramp, [0, 1], 0.5)[-1]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "call"),
    [
        ("numba.core.types", OURS),
        ("numba.typed.typeddict", OURS),
        ("numba.typed.typeddict", THEIRS),
    ],
)
def test_an_interrupt_during_the_first_use_is_harmless(module, call, tmp_path):
    before = "import numba; ramp = numba.njit(lambda t: t)" if call == THEIRS else ""
    code = INTERRUPTED.format(module=module, call=call, before=before)
    assert run_python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}) == "stopped\n"


@pytest.fixture
def ctrl_c():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


def on_each_pass(action):
    class Listener(event.Listener):
        def on_start(self, _):
            action()

        def on_end(self, _):
            pass

    return event.install_listener("numba:run_pass", Listener())


def test_an_interrupt_waits_only_until_our_next_function(ctrl_c):
    def double(x):
        return 2 * x

    double.__module__ = "fastfk.example"
    helper = inline(double)
    outer = numba.njit(lambda t: helper(t))
    with on_each_pass(ctrl_c), pytest.raises(KeyboardInterrupt):
        fk.derivative(outer, [0, 1], 1)
    assert not helper.signatures
    assert fk.derivative(outer, [0, 1], 1)[-1] == pytest.approx(2)


def test_other_uses_of_numba_are_left_alone(ctrl_c):
    seen = []
    with on_each_pass(lambda: seen.append(deferral.is_deferring())):
        numba.njit(lambda x: x + 1)(1)
    assert set(seen) == {False}
