"""Write a result of many tiles, which is never whole in memory."""
