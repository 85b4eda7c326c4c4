"""Recordings with speaker turns: who speaks when guides the separation, block by block."""
