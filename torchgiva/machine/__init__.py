"""Using a machine's cores."""
