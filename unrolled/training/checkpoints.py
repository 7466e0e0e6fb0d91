"""Lightning's `load_from_checkpoint`, with no say for the file in what code may run."""

from typing import Any
from weakref import WeakKeyDictionary


class RunsNoStoredCode:
    """Lightning fills the arguments that the caller leaves out from the file. These it may not."""

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *options: Any, **arguments: Any) -> Any:
        """Rebuild it from `checkpoint_path`, with Lightning's `options` and these `arguments`."""
        own: dict[str, Any] = {"allow": (), "_instantiator": None}
        if len(options) < 3:  # or else the caller may have given it by position
            own["weights_only"] = True
        load = super().load_from_checkpoint  # type: ignore[misc]
        return load(checkpoint_path, *options, **own | arguments)


RESUMED_AT: WeakKeyDictionary[object, int] = WeakKeyDictionary()
"""By trainer. Workers draw their first batches before Lightning has restored its count of steps."""
