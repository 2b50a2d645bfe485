"""Fitted maps from source vectors to target vectors, and their files. Only a network needs torch."""

from hippa.maps.adapter import load_map
from hippa.maps.affine import AffineMap
from hippa.maps.base import Map

__all__ = ["AffineMap", "Map", "load_map"]
