"""Recordings, their readers and stimuli. Nothing here loads JAX."""

from jaxfit.recordings import stimuli
from jaxfit.recordings.reading import read, read_stimulus
from jaxfit.recordings.recording import Recording, Sweep
from jaxfit.recordings.spikes import find_spikes
from jaxfit.recordings.writing import write_csv

__all__ = ["Recording", "Sweep", "find_spikes", "read", "read_stimulus", "stimuli", "write_csv"]
