"""Keeps a test process off every address but its own machine's."""

import ipaddress
import socket


def _require_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        local = host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = False
    if not local:
        raise OSError(f"Tests may reach only the loopback address, not {host}.")


def block_other_hosts():
    """Wrap name look-ups and connections, so that others fail before any packet is sent."""

    def guard_method(name, position):
        original = getattr(socket.socket, name)

        def guarded(self, *arguments):
            if self.family in (socket.AF_INET, socket.AF_INET6):
                _require_loopback(arguments[position][0])
            return original(self, *arguments)

        setattr(socket.socket, name, guarded)

    for name, position in (("connect", 0), ("connect_ex", 0), ("sendto", -1)):
        guard_method(name, position)
    look_up = socket.getaddrinfo

    def guarded_look_up(host, *arguments, **options):
        _require_loopback(host)
        return look_up(host, *arguments, **options)

    socket.getaddrinfo = guarded_look_up
