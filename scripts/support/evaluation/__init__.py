"""The scenes that quality is measured on, their scores, and the peers."""
