"""Who spoke when, from where the sound comes from."""
