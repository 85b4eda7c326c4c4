"""From tracks to words: a recogniser, and the files that a transcript is written to."""
