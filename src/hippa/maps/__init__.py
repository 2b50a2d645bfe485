"""Fitted maps from source vectors to target vectors, and their files. Only a network needs torch."""

from hippa.maps.affine import AffineMap
from hippa.maps.base import Map
from hippa.maps.storage import load_map

__all__ = ["AffineMap", "Map", "load_map"]
