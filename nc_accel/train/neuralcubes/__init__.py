"""Trains NeuralCubes: branches, labelled states, and the fit."""
