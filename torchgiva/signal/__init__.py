"""Between waveforms and spectrograms: level, STFT and dereverberation."""
