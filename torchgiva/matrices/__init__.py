"""Small complex matrices, one per bin, and their products and factorisations."""
