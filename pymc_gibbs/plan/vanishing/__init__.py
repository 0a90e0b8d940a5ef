"""Effects whose spread may fall below what a double can tell from their mean."""
