"""For the API page. A verb's body returns a `Job[T]`, and the driver gives its caller the `T`."""

import griffe


class HideJobs(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if isinstance(func.returns, griffe.ExprSubscript) and str(func.returns.left) == "Job":
            func.returns = func.returns.slice
