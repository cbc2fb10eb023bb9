"""Models from NeuroML and NMODL files."""
