"""Models of a bad link, shared by the proxy and the simulator."""
