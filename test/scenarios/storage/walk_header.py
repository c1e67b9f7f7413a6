"""Calls every function of librbd.h that takes an image, on a patched handle, and prints the results.

usage: walk_header.py IMAGE. The library must be preloaded. Arguments are made up from
their types, so a function that a later librbd adds is covered too.
"""

import ctypes
import json
import re
import sys
from ctypes import byref, c_int, c_uint64, c_void_p

library = ctypes.CDLL(None)
callback = ctypes.CFUNCTYPE(c_int)(lambda: 0)
name = sys.argv[1].encode()

cluster, pool, image, options = c_void_p(), c_void_p(), c_void_p(), c_void_p()
assert library.rados_create(byref(cluster), None) == 0
assert library.rados_conf_read_file(cluster, None) == 0
assert library.rados_connect(cluster) == 0
assert library.rados_ioctx_create(cluster, b"rbd", byref(pool)) == 0
assert library.rbd_open(pool, name, byref(image), None) == 0
library.rbd_image_options_create(byref(options))
buffers = []


def argument(function, parameter, completion):
    kind = re.sub(r"\w+$", "", parameter).strip() if not parameter.endswith(")") else "callback"
    if kind == "callback" or kind.endswith(("_fn_t", "callback_t")):
        return callback
    if kind == "rbd_image_t":
        return image
    if kind in ("rados_ioctx_t", "rbd_completion_t", "rbd_image_options_t"):
        return {"rados_ioctx_t": pool, "rbd_completion_t": completion}.get(kind, options)
    if kind == "const char *" and not parameter.endswith("buf"):
        if "copy" in function or "snap_create" in function:
            return name + function.encode()
        return None if "diff" in function else b"nothing"
    if "iovec" in kind:
        buffers.append(ctypes.create_string_buffer(512))
        return (c_uint64 * 2)(ctypes.addressof(buffers[-1]), 512)
    if "*" in kind or kind == "rbd_encryption_options_t":
        buffers.append(ctypes.create_string_buffer(1 << 16))
        if kind in ("size_t *", "int *"):
            c_uint64.from_buffer(buffers[-1]).value = 200
        return buffers[-1]
    if function == "rbd_snap_get_timestamp" and parameter.endswith("snap_id"):
        snapshot = c_uint64()  # Stock librbd asserts that it exists.
        assert library.rbd_snap_get_id(image, b"kept", byref(snapshot)) == 0
        return snapshot
    if "resize" in function and parameter.endswith("size"):
        return c_uint64(8 << 20)
    return c_uint64(
        {"len": 512, "data_len": 512, "iovcnt": 1, "sparse_size": 4096}.get(
            parameter.split()[-1], 0
        )
    )


header = re.sub(r"/\*.*?\*/", "", open("/usr/include/rbd/librbd.h").read(), flags=re.S)
results = {}
for function, parameters in re.findall(
    r"CEPH_RBD_API[\w\s*]+?\b(rbd_\w+)\s*\(([^;]*?)\)\s*(?:CEPH_RBD_\w+)?\s*;", header
):
    parameters = [
        " ".join(one.replace("*", " * ").split()) for one in re.split(r",(?![^(]*\))", parameters)
    ]
    if not any(re.fullmatch(r"rbd_image_t \w+", one) for one in parameters) or "close" in function:
        continue
    if function == "rbd_quiesce_complete" or function.endswith("_unwatch"):
        continue  # Stock librbd needs a waiting notification, or a real watch; see below.
    completion = c_void_p()
    library.rbd_aio_create_completion(None, None, byref(completion))
    print(function, file=sys.stderr)
    result = getattr(library, function)(
        *[argument(function, one, completion) for one in parameters]
    )
    if result == 0 and any(one.startswith("rbd_completion_t c") for one in parameters):
        library.rbd_aio_wait_for_complete(completion)
        result = library.rbd_aio_get_return_value(completion)
    library.rbd_aio_release(completion)
    results[function] = result
    if handle := {"rbd_update_watch": -2, "rbd_quiesce_watch": -1}.get(function):
        undo = function.replace("_watch", "_unwatch")
        results[undo] = getattr(library, undo)(image, c_uint64.from_buffer(buffers[handle]))

assert library.rbd_close(image) == 0
print(json.dumps(results))
