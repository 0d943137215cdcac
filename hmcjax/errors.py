"""The errors and warnings that hmcjax raises on purpose."""


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause and the fix."""


class FitWarning(UserWarning):
    """Something about the data or the run should be read before the result is trusted."""
