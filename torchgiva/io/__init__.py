"""Files: audio, text, array layouts, settings and saved models."""
