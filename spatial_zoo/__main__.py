"""``python -m spatial_zoo`` is the ``spatial-zoo`` command."""

from spatial_zoo.cli import main

if __name__ == "__main__":
    main()
