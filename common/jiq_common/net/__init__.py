"""The asyncio parts that dispatchers and workers share."""
