"""The diagonalisation of one axis of a box, in each basis."""
