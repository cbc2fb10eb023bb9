"""Neuron models, as Equinox modules."""

import jax

# Spikes amplify rounding error enough to ruin float32 gradients.
jax.config.update("jax_enable_x64", True)
