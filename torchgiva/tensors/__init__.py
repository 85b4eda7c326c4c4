"""The floor: small matrices, closed-form gradients, precision and shapes."""
