"""Geometry and directions: where the microphones and the talkers are."""
