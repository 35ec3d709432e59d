"""Runs a command under the system call filter of encoderd.service, without systemd.

Usage: python syscall_filter.py COMMAND...
"""

import ctypes
import errno
import mmap
import os
import re
import subprocess
import sys
from pathlib import Path

UNIT = Path(__file__).parents[2] / "systemd/encoderd.service"
ALLOW = 0x7FFF0000
DENY = 0x00050000 | errno.EPERM
MASKED_EQUAL = 7
PROTECTION_ARGUMENT = 2


class Comparison(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("mask", ctypes.c_uint64),
        ("value", ctypes.c_uint64),
    )


def allowed_calls():
    groups = {}
    listing = subprocess.check_output(["systemd-analyze", "syscall-filter"], text=True)
    for line in listing.splitlines():
        if line.startswith("@"):
            members = groups[line] = []
        elif re.fullmatch(r"\s+@?[\w-]+", line) and groups:
            members.append(line.strip())

    def expanded(names):
        return {
            call
            for name in names
            for call in (expanded(groups[name]) if name in groups else [name])
        }

    allowed = set()
    for denies, names in re.findall(r"(?m)^SystemCallFilter=(~?)(.*)", UNIT.read_text()):
        calls = expanded(names.split())
        allowed = allowed - calls if denies else allowed | calls
    return allowed


def load(default, rules):
    """Each rule is an action, a call's name, and comparisons of its arguments."""
    library = ctypes.CDLL("libseccomp.so.2")
    library.seccomp_init.restype = ctypes.c_void_p
    context = ctypes.c_void_p(library.seccomp_init(ctypes.c_uint(default)))
    for action, name, *comparisons in rules:
        # Some of the calls exist only on other processors.
        if (number := library.seccomp_syscall_resolve_name(name.encode())) >= 0:
            array = (Comparison * len(comparisons))(*comparisons)
            added = library.seccomp_rule_add_array(
                context, ctypes.c_uint(action), number, len(array), array
            )
            assert added == 0, name
    if library.seccomp_load(context):
        sys.exit("the kernel takes no filter")


def has_protection(bits):
    return Comparison(PROTECTION_ARGUMENT, MASKED_EQUAL, bits, bits)


if __name__ == "__main__":
    allowed = allowed_calls()
    # These two rules are MemoryDenyWriteExecute.
    writable_code = (DENY, "mmap", has_protection(mmap.PROT_WRITE | mmap.PROT_EXEC))
    new_code = (DENY, "mprotect", has_protection(mmap.PROT_EXEC))
    load(ALLOW, [writable_code, new_code])
    load(DENY, [(ALLOW, name) for name in sorted(allowed)])
    os.execv(sys.argv[1], sys.argv[1:])
