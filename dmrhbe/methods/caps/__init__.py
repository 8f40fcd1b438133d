"""The distance-sensitive spherical caps of Charikar and Siminelakis, as a hash family."""

from dmrhbe.methods.caps.family import Caps

__all__ = ["Caps"]
