"""Fit Hodgkin-Huxley-type neuron models to electrophysiological recordings."""
