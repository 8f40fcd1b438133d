"""The distance-sensitive spherical caps of Charikar and Siminelakis, as a hash family."""

from dmrhbe.hashing.caps.family import Caps

__all__ = ["Caps"]
