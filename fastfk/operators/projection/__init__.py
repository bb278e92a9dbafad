"""The best approximation of a function of x, however rough, in the basis of a box."""
