"""Calls a snippet's verify() with each list of arguments on standard input, and prints the verdicts."""

import json
import runpy
import sys

verify = runpy.run_path(sys.argv[1])["verify"]
print(json.dumps([verify(key, body.encode(), *headers) for key, body, *headers in json.load(sys.stdin.buffer)]))
