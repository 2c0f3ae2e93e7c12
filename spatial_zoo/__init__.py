"""Bayesian spatial regression models on PyMC.

The names in `__init__.pyi` load on first use, so that importing the package does not wait for PyMC.
"""

import lazy_loader

__version__ = "0.3.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name not in __all__:
        from spatial_zoo.errors import suggestion

        raise AttributeError(f"spatial_zoo has no {name!r}. {suggestion(name, __all__)}")
    return _load(name)
