"""Recorders that share no clock: finding them among the channels, and bringing them into step with the first."""
