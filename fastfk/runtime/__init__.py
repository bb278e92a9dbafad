"""Run-time support: arrays, Numba, SIMD, FFTW, threads, memory and progress."""
