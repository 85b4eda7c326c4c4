"""A separator outside its module: as a model file, and as one operator."""
