"""Wire framing and session state, under a thin asyncio shell."""
