"""The two-particle vertex of a multi-orbital Anderson impurity."""

from .version import VERSION as __version__

__all__ = ["__version__"]
