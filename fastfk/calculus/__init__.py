"""Fractional derivatives and integrals of data. The solver does not use them."""
