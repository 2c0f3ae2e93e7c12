"""The ``spatial-zoo`` command."""

from spatial_zoo.cli.app import main

__all__ = ["main"]
