"""The dask worker that the worker program runs."""

from typing import Any

from distributed import Worker


class PromptWorker(Worker):
    """Leaves at once, where dask would wait 30 s for a task whose result nobody can fetch."""

    async def close(self, *args: Any, **options: Any) -> Any:
        options["executor_wait"] = False
        return await super().close(*args, **options)
