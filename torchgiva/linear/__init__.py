"""The linear stage: from the observation and its cues to a demixing matrix per bin, and the waveforms that it gives."""
