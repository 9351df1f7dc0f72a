"""Series in, results out: one analysis a module."""
