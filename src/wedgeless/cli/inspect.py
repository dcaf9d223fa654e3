"""`wedgeless inspect`: describe a layout."""


def inspect() -> None:
    raise NotImplementedError
