"""Rooms, voices and noises, mixed into scenes."""
