"""usage: registry.py PORT TARBALL. Serves one image on loopback, under any name."""

import hashlib
import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

MANIFEST = "application/vnd.docker.distribution.manifest.v2+json"
blobs = {}


def add(media_type, data):
    digest = "sha256:" + hashlib.sha256(data).hexdigest()
    blobs[digest] = data
    return {
        "mediaType": f"application/vnd.docker.{media_type}",
        "size": len(data),
        "digest": digest,
    }


with open(sys.argv[2], "rb") as file:
    layer = add(
        "image.rootfs.diff.tar.gzip", file.read()
    )  # Docker detects that it is not compressed.
config = {
    "architecture": "amd64",
    "os": "linux",
    "config": {},
    "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
}
manifest = {
    "schemaVersion": 2,
    "mediaType": MANIFEST,
    "layers": [layer],
    "config": add("container.image.v1+json", json.dumps(config).encode()),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = blobs.get(self.path.split("/")[-1], json.dumps(manifest).encode())
        self.send_response(200)
        self.send_header("Content-Type", MANIFEST)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
