"""Keeps a Ray cluster that tfnmf starts from contacting anything but this machine.

This is the only use of Ray's private parts, and the reason why pyproject.toml caps its version.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pkgutil import resolve_name
from typing import Any

from tfnmf.errors import InputError

_ENVIRONMENT = {
    # Despite its name, this switch keeps Ray on loopback on every system.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
}
_REPLACEMENTS: dict[tuple[str, str], Any] = {
    # Ray copies the switch above when it is imported, which a caller may have done already.
    ("ray._private.ray_constants", "ENABLE_RAY_CLUSTER"): False,
    # With the dashboard and statistics off, this server's only act is to ask three cloud
    # providers' metadata services where it runs. Ray has no setting against it.
    ("ray._private.node:Node", "start_api_server"): lambda *_, **__: None,
}


@contextmanager
def loopback_only() -> Iterator[None]:
    """Start the cluster inside this context. With a Ray that lacks those parts, it refuses."""
    with ExitStack() as undo:
        for (path, name), replacement in _REPLACEMENTS.items():
            try:
                owner = resolve_name(path)
                undo.callback(setattr, owner, name, getattr(owner, name))
            except (ImportError, AttributeError):
                raise InputError(
                    "this version of Ray cannot be kept to this machine; install tfnmf[ray], or "
                    "start a cluster yourself and name it with runner.address"
                ) from None
            setattr(owner, name, replacement)
        for name, value in _ENVIRONMENT.items():
            undo.callback(os.environ.update, {name: os.environ[name]} if name in os.environ else {})
            undo.callback(os.environ.pop, name, None)
            os.environ[name] = value
        yield
