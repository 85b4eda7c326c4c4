"""The stages of a stream: filters that keep adapting, and applying them with little delay."""
