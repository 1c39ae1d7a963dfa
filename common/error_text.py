"""Network errors in a few words, for a log line or an alert."""

import errno
import os

_EVERYDAY_ERRORS = (errno.ECONNREFUSED, errno.ECONNRESET, errno.EPIPE, errno.EHOSTUNREACH, errno.ENETUNREACH)


def error_text(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, TimeoutError) and not str(error):
        return "no answer in time"
    if isinstance(error, OSError) and error.errno and error.errno in _EVERYDAY_ERRORS:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__
