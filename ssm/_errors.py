"""What the library raises and warns."""


class InputError(ValueError):
    """An argument, a file or a request that cannot be used. The message names the cause."""


class UnidentifiedError(InputError):
    """The data never determines some diffuse states."""


class NumericalError(InputError):
    """The system gives the data zero density, or a recursion left the range of float64."""


class SSMWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""
