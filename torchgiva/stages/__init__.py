"""The steps from a waveform to the talkers, each a function of its own."""
