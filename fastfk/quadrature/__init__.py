"""The numbers of BDF convolution quadrature: weights, start corrections, exponential sums."""
