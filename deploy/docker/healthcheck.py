"""Exits 0 if a daemon answers at FECD_METRICS, which it does once it is compiled and bound."""

import http.client
import os
import sys

_LOOPBACK = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}


def main() -> str | None:
    address = os.environ.get("FECD_METRICS", "")
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    try:
        connection = http.client.HTTPConnection(_LOOPBACK.get(host, host), int(port), timeout=4)
        connection.request("GET", "/metrics")
        page = connection.getresponse().read()
    except (OSError, ValueError, http.client.HTTPException) as error:
        return f"no metrics at FECD_METRICS={address}: {error}"
    return None if b"\nfecd_" in page else f"what answers at {address} is not fecd"


if __name__ == "__main__":
    sys.exit(main())
