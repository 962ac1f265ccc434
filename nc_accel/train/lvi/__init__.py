"""Trains the Learned Visualization Index: views, their tables, the networks, and the check of every entry."""
