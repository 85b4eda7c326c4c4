"""What a caller gives, checked, and what the recording itself shows of the talkers and the array."""
