"""What PyTorch leaves to us: precision, gradients, memory, batch shapes and constants."""
