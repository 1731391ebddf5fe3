"""The formats that proto/README.md specifies."""
