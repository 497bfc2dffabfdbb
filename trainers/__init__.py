"""Training with Lightning and TensorBoard. `DesignModule` is the one public name here."""

from typing import TYPE_CHECKING, Any

__all__ = ["DesignModule"]

if TYPE_CHECKING:
    from .module import DesignModule
else:

    def __getattr__(name: str) -> Any:
        # Lightning takes seconds to import, so it waits until it is needed.
        if name != "DesignModule":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .module import DesignModule

        return DesignModule
