"""From a table to a model: labels, states, fitting and calibration."""
