"""What can go wrong with a device."""


class DeviceError(Exception):
    """Says plainly what went wrong."""


class RefusedError(DeviceError):
    """The device is there, and will not do this."""


class IllegalFunctionError(RefusedError):
    """It does not know that kind of request."""


class IllegalValueError(RefusedError):
    """It has the register, but does not take that value."""
