"""The phase-locked loss: a free run whose spikes are made to keep time with the recorded ones."""
