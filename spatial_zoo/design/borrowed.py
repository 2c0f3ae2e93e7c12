"""What comes from formulaic, which is imported only for a formula that needs it."""

from collections.abc import Callable


def _transforms() -> dict[str, Callable]:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS


def transform(name: str) -> Callable:
    """Return one of formulaic's transforms or contrasts."""
    return lambda *args, **kwargs: _transforms()[name](*args, **kwargs)


class ContrastsByName:
    """Stands for formulaic's ``contr``, whose attributes are its contrasts."""

    def __getattr__(self, name: str) -> Callable:
        return getattr(_transforms()["contr"], name)
