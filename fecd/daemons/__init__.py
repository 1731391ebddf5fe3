"""The asyncio shells that join engines, input and output, and metrics."""
