"""The functions that XLA calls, which exist before the kernels that they lead to.

XLA wants an address as soon as it compiles a program. A trampoline gives it one, and on a call
waits until its kernel has machine code. The offsets are those of `xla/ffi/api/c_api.h`.
"""

import ctypes
from typing import NamedTuple

from ._machine import NAP, Host, loaded, machine_code

_API_VERSION = (0, 3)
_INTERNAL_ERROR = 13
_AT_A_TIME = 32
"""Making more waits for LLVM to finish the kernel that it is at."""


class Slot(ctypes.Structure):
    """Where a trampoline leads, or else why it leads nowhere. It waits while both are null."""

    _fields_ = (("function", ctypes.c_void_p), ("message", ctypes.c_char_p))


class Trampoline(NamedTuple):
    """The address to give XLA, and the slot to fill later."""

    address: int
    slot: Slot


def new_trampolines(host: Host) -> list[Trampoline]:
    """Several, with empty slots."""
    source = _FORWARD.format(*_API_VERSION, count=_AT_A_TIME, nap=NAP, error=_INTERNAL_ERROR)
    source += "".join(_ENTRY.format(i=i) for i in range(_AT_A_TIME))
    names = (f"enter{i}" for i in range(_AT_A_TIME))
    slots, *entries = loaded(host, machine_code(host, source, False), "slots", *names)
    return list(map(Trampoline, entries, (Slot * _AT_A_TIME).from_address(slots)))


_ENTRY = """
define ptr @enter{i}(ptr %frame) nounwind {{
  %result = call ptr @forward(ptr %frame, ptr getelementptr (%Slot, ptr @slots, i64 {i}))
  ret ptr %result
}}
"""

_FORWARD = """
%Slot = type {{ptr, ptr}}
%Error = type {{i64, ptr, ptr, i32}}
@slots = global [{count} x %Slot] zeroinitializer
declare void @hybridjax_sleep(i32)

define internal ptr @forward(ptr %frame, ptr %slot) nounwind {{
entry:
  %arguments = alloca %Error
  %extension.at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %look, label %extended
extended:
  %type.at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.at
  %asks.version = icmp eq i32 %type, 1
  br i1 %asks.version, label %version, label %look
version:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %major.at = getelementptr i8, ptr %metadata, i64 24
  store i32 {0}, ptr %major.at
  %minor.at = getelementptr i8, ptr %metadata, i64 28
  store i32 {1}, ptr %minor.at
  ret ptr null
look:
  %function = load atomic ptr, ptr %slot acquire, align 8
  %missing = icmp eq ptr %function, null
  br i1 %missing, label %ask, label %execute
execute:
  call void %function(ptr %frame)
  ret ptr null
ask:
  %message.at = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %message = load atomic ptr, ptr %message.at acquire, align 8
  %pending = icmp eq ptr %message, null
  br i1 %pending, label %wait, label %fail
wait:
  call void @hybridjax_sleep(i32 {nap})
  br label %look
fail:
  %filled = insertvalue %Error {{i64 28, ptr null, ptr null, i32 {error}}}, ptr %message, 2
  store %Error %filled, ptr %arguments
  %api.at = getelementptr i8, ptr %frame, i64 16
  %api = load ptr, ptr %api.at
  %create.at = getelementptr i8, ptr %api, i64 48
  %create = load ptr, ptr %create.at
  %error = call ptr %create(ptr %arguments)
  ret ptr %error
}}
"""
