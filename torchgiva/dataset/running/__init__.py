"""From planned jobs to files on disk."""
