"""The numerical core: whitening, the iteration, its cost and the scale of the outputs."""
