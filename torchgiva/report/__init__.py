"""A static page for checking a result by ear."""
