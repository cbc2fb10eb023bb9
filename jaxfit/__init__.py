"""Fit Hodgkin-Huxley-type neuron models to electrophysiological recordings.

This is the whole public API. Names load on first use, so that reading a file does not wait for JAX.
"""

from typing import TYPE_CHECKING

import lazy_loader

if not TYPE_CHECKING:
    # __init__.pyi lists the names, for type checkers and for this loader.
    __getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
